"""A manifest past each limit, by the words that its refusal holds."""


def laughs(form):
    lines = (f"x-{n}: &a{n} {form.format(', '.join([f'*a{n - 1}'] * 9))}" for n in range(1, 30))
    return "x-0: &a0 {a: b}\n" + "\n".join(lines)


OVERSIZED = {
    "5 MB": lambda: "#" * 5_300_000,
    "10,000 keys": lambda: "keys:\n" + "".join(f"  k{n}: {{roles: [a]}}\n" for n in range(10_001)),
    "32 levels": lambda: "keys: " + "[" * 1_000_000,
    "250,000 values": lambda: "keys: [" + "a," * 2_000_000 + "]",
    "aliases expand the": lambda: laughs("[{}]"),
    "aliases expand": lambda: laughs("{{<<: [{}]}}"),
}
