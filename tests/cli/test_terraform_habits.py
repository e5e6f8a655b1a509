"""What a Terraform user types either works, or is answered with keyctl's way to do it."""

import re
import shlex

import pytest

from reconciler import cli
from reconciler.cli import terraform
from reconciler.cli.arguments import respell
from tests.support.command_line import all_commands, run_on_terminal

OWN_SECRET = "Zq9" * 14


def respelled(line):
    return shlex.join(respell(cli.keyctl, shlex.split(line)).words)


@pytest.fixture
def refused(capsys, tmp_path, monkeypatch):
    """Run a command line that must fail, in an empty folder, and return its errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert cli.run(shlex.split(line)) == 1
        printed = capsys.readouterr()
        assert printed.out == ""
        return printed.err

    return run


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("apply -auto-approve -input=false -lock=true", "apply --auto-approve"),
        ("apply -auto-approve=true -parallelism=2", "apply --auto-approve --parallelism=2"),
        ("plan -target=a -target b -out=f", "plan --target=a --target b --out=f"),
        ("plan -replace=a -detailed-exitcode", "plan --replace=a --detailed-exitcode"),
        ("plan -destroy -refresh=false -json", "plan --destroy --no-refresh --format=json"),
        ("plan -out -json", "plan --out -json"),
        ("plan -verbose -help", "plan --verbose --help"),
        ("plan -no-color", "plan"),
        ("-no-color state list --no-color", "state list"),
        ("--sandbox plan", "plan --sandbox"),
        ("-f plan -state=s -v apply -f b", "apply -f plan --state=s -v -f b"),
        ("-vf x state --sandbox rm -- -a", "state rm -vf x --sandbox -- -a"),
        ("--sandbox --help", "--help"),
        ("-help", "--help"),
        ("help", "--help"),
        ("help state rm", "state rm --help"),
        ("help destroy --auto-approve", "destroy --help"),
        ("version", "--version"),
        ("-version", "--version"),
        ("-v", "--version"),
    ],
)
def test_these_work(typed, meant):
    assert respelled(typed) == meant


@pytest.mark.parametrize(
    "line",
    [
        "plan -fprod.yaml",
        "plan -file=a",
        "plan -force",
        "plan -vf x",
        "plan -vfx",
        "plan -vf -json",
        "plan -f -var",
        "plan --target -destroy --out=-json",
        "plan --out -- --destroy",
        "validate -- -json -var",
        "revoke -",
        "rotate --target taint",
        "state show help",
        "state rm version mv",
        "init --backend=false",
        "import a b --help",
        "import a b -vh",
        "--help taint",
        "-h plan -var",
        "--version plan",
        "-- plan -v",
    ],
)
def test_a_line_that_click_accepts_is_left_alone(line):
    assert respelled(line) == line


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("show", "`keyctl state show`"),
        ("--sandbox taint etl", "`keyctl rotate HANDLE`"),
        ("untaint etl", "no mark to remove"),
        ("refresh", "`keyctl drift`"),
        ("force-unlock -force 1", "`keyctl state unlock`"),
        ("fmt -check", "`keyctl validate`"),
        ("workspace new staging", "its own manifest"),
        ("state mv a b", "`movedFrom: OLD_HANDLE`"),
        ("state replace-provider a b", "no providers"),
        ("import etl 1234", "`importId: UUID`"),
        ("destroy etl -auto-approve", "`--target HANDLE`"),
        ("apply a b", "no argument besides PLANFILE"),
        ("apply -destroy -auto-approve", "`keyctl destroy`"),
        ("apply -refresh=false", "`keyctl plan --no-refresh`"),
        ("apply -refresh-only", "`keyctl drift`"),
        ("apply -auto-approve=false", "leave it out"),
        ("apply -lock=false", "always locks"),
        ("apply -out=f", "take `--out`: plan."),
        ("state rm -dry-run etl", "`keyctl state list`"),
        ("import -json", "take `--format=json`: "),
        ("init -backend=false", "`keyctl validate`"),
        ("output -raw etl", "`jq -r .keySecret`"),
        ("show tfplan", "No command prints a saved plan"),
        ("init -upgrade", "If you have no pipeline, there is nothing to upgrade"),
        ("plan -var a=b", "no variables"),
        ("plan -var-file=a", "no variables"),
        ("-chdir=prod plan", "`-f FOLDER/keys.yaml`"),
        ("-auto-approve apply", "must come after the command"),
        ("--sandbox -- apply", "must come before `--`"),
        ("plan -targt etl", "--target"),
        ("plan -out", "needs a value"),
        ("validate -format=json", "Write `--format`, with two dashes."),
        ("destroy -force", "read `-force` as `-f` and a file name"),
    ],
)
def test_these_name_keyctls_way(refused, line, advice):
    assert advice in refused(line)


@pytest.mark.parametrize(
    "line",
    [
        "SECRET",
        "import etl SECRET",
        "hash id SECRET",
        "taint SECRET",
        "plan -var token=SECRET",
        "plan -token=SECRET",
        "plan -SECRET",
        "plan --SECRET",
        "plan --format SECRET",
        "apply -auto-approve=SECRET",
        "apply -parallelism=id:SECRET",
    ],
)
def test_a_usage_error_repeats_no_secret(refused, line):
    assert OWN_SECRET not in refused(line.replace("SECRET", OWN_SECRET))


def test_the_advice_recommends_only_commands_and_options_that_exist():
    commands = dict(all_commands())
    tables = [table for name, table in vars(terraform).items() if name.startswith("ADVICE_BY")]
    advice = " ".join(text for table in tables for text in table.values())
    for line in re.findall(r"`keyctl ([^`]+)`", advice):
        words = line.split()
        depth = 2 if words[0] == "state" else 1
        commands[tuple(words[:depth])].make_context("keyctl", words[depth:])
    assert not {" ".join(path) for path in commands} & terraform.ADVICE_BY_COMMAND.keys()


def test_a_terraform_session_applies_a_saved_plan(project):
    project.write({"etl": {}, "other": {}})
    project.run("-v", "plan", "-target=etl", "-out=tfplan", "-detailed-exitcode", code=2)
    project.run("apply", "-input=false", "-auto-approve", "tfplan")
    assert project.names() == ["etl"]


def test_no_color_turns_colours_off_on_a_terminal(project):
    project.write({"etl": {}})
    green = "\x1b[32m"
    assert green in run_on_terminal(project, "plan", NO_COLOR="")[1]
    status, seen = run_on_terminal(project, "plan", "-no-color", NO_COLOR="")
    assert (status, green in seen) == (0, False)
