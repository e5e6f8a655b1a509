"""Works out what a GitLab project's CI files would put into one pipeline.

It follows GitLab's steps: merge the included files, apply `extends`, fill in each `!reference`,
and evaluate the rules. It reads only the settings that decide whether a job runs.
"""

from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from reconciler.scaffold import gitlab, gitlab_rules
from reconciler.scaffold.gitlab_conditions import Answer, Unknown, Value, Variables
from reconciler.scaffold.gitlab_includes import CiFile, IncludeReader, UnreadFile
from reconciler.scaffold.gitlab_yaml import Reference, Section, as_list, as_section

# The names at the top of a CI file that are not jobs.
_GLOBAL_KEYWORDS = frozenset(
    [
        "after_script",
        "before_script",
        "cache",
        "default",
        "image",
        "include",
        "services",
        "spec",
        "stages",
        "types",
        "variables",
        "workflow",
    ]
)
_JOB_SETTINGS = [
    "rules",
    "only",
    "except",
    "when",
    "variables",
    "inherit",
    "parallel",
    "script",
    "run",
    "trigger",
]
# These limits are above GitLab's own. They end the work on circular or explosive definitions.
_DEEPEST_NESTING = 30
_MOST_VALUES_IN_A_SETTING = 5_000
_KEYCTL_MODULE = "reconciler.pipelines.gitlab"


class JobFilter(Enum):
    """How a job says which pipelines it runs in."""

    RULES = auto()
    ONLY_AND_EXCEPT = auto()  # Also for a job with no filter, since GitLab gives it an `only`.
    UNKNOWN = auto()  # A file that keyctl cannot read defines part of the job.


class ProjectJob(NamedTuple):
    """One of the project's own jobs, as opposed to keyctl's."""

    name: str
    is_in_pipeline: Answer
    filter: JobFilter


class ProjectPipeline:
    """A project's CI configuration, as GitLab sees it in a pipeline with certain variables."""

    def __init__(self, root: Path, variables: Variables) -> None:
        """Read and merge the GitLab CI files of the repository at `root`.

        `variables` are those of one pipeline. They can decide which files GitLab includes.
        """
        reader = IncludeReader(root, variables)
        reader.read(gitlab.MAIN_FILE)
        self.unread_files: list[UnreadFile] = reader.unread_files
        self._files: list[CiFile] = reader.files
        self._variables = variables
        # A cache of the jobs and templates to which `extends` has been applied.
        self._extended_sections: dict[str, Section] = {}
        # A countdown that stops `!reference` tags from expanding forever. `_resolve` resets it.
        self._values_left = 0

        self._settings: Section = {}
        for file in reader.files:
            self._settings = _merge(self._settings, file.settings)

    @property
    def stages(self) -> list[Any] | None:
        """The stages that the project lists, or None if it uses GitLab's default stages."""
        stages = self._resolve(self._settings.get("stages"))
        return stages if isinstance(stages, list) else None

    @property
    def starts(self) -> Answer:
        """Whether `workflow:rules` lets GitLab create this pipeline at all."""
        rules = self._workflow_rules()
        if rules is None:
            return Answer.YES
        variables = self._variables.with_defaults(self._top_level_variables())
        return gitlab_rules.rules_admit(rules, variables)

    def own_jobs(self) -> list[ProjectJob]:
        """List the user's jobs in the GitLab CI files, leaving out the jobs that run keyctl.

        Each result says whether this pipeline would contain the job. Whether GitLab starts the
        pipeline at all is not considered.
        """
        inheritable_variables = self._inheritable_variables()
        jobs = []
        for name, definition in self._settings.items():
            if not _names_a_job(name) or not isinstance(definition, dict | Reference):
                continue  # This is something else, such as `stages` or a hidden template.
            job = self._job_settings(name)
            if not _is_keyctl_job(name, job):
                jobs.append(self._evaluate_job(name, job, inheritable_variables))
        return jobs

    def _evaluate_job(
        self, name: str, job: Section, global_variables: dict[str, Value]
    ) -> ProjectJob:
        """Decide whether GitLab would put one job into this pipeline: YES, NO or MAYBE."""
        job_filter = _filter_of(job)
        if job_filter is JobFilter.UNKNOWN:
            # The job may have rules in a file that keyctl cannot read.
            return ProjectJob(name, Answer.MAYBE, job_filter)

        variables = self._variables.with_defaults(_variables_of_job(job, global_variables))
        passes_filter = gitlab_rules.job_is_admitted(job, variables)
        # GitLab must also include at least one file that defines the job. Answers are ordered
        # NO < MAYBE < YES, so `max` means "or", and `min` means "and".
        file_is_included = max(file.is_included for file in self._files if name in file.settings)
        is_in_pipeline = min(passes_filter, file_is_included)
        return ProjectJob(name, is_in_pipeline, job_filter)

    def _workflow_rules(self) -> object:
        return as_section(self._resolve(self._settings.get("workflow"))).get("rules")

    def _top_level_variables(self) -> dict[str, Value]:
        definitions = self._resolve(self._settings.get("variables"))
        return gitlab_rules.defined_variables({"variables": definitions})

    def _inheritable_variables(self) -> dict[str, Value]:
        """Return the variables that jobs get from the top of the file and from `workflow:rules`."""
        top_level = self._top_level_variables()
        variables = self._variables.with_defaults(top_level)
        return top_level | gitlab_rules.variables_set_by_rules(self._workflow_rules(), variables)

    def _job_settings(self, name: str) -> Section:
        """Return the settings that decide whether a job runs, with all that they refer to."""
        job = self._extended_section(name)
        settings = {keyword: self._resolve(job.get(keyword)) for keyword in _JOB_SETTINGS}
        return settings | {"has_unread_part": job.get("has_unread_part", False)}

    def _extended_section(self, name: object, depth: int = 0) -> Section:
        """Return a GitLab job's or template's settings, with those that it inherits by `extends`.

        If keyctl cannot find some of the settings, it marks the result with `has_unread_part`.
        """
        # The limit on depth ends a circle of templates that extend each other.
        if not isinstance(name, str) or depth > _DEEPEST_NESTING:
            return {"has_unread_part": True}
        if name in self._extended_sections:
            return self._extended_sections[name]

        section = self._settings.get(name)
        if isinstance(section, Reference) and len(section.path) == 1:
            # `job: !reference [.template]` copies a whole template, just as `extends` does.
            section = {"extends": section.path[0]}
        if not isinstance(section, dict):
            return {"has_unread_part": True}

        inherited: Section = {}
        for template_name in as_list(section.get("extends")):
            inherited = _merge(inherited, self._extended_section(template_name, depth + 1))
        self._extended_sections[name] = _merge(inherited, section)
        return self._extended_sections[name]

    def _resolve(self, setting: object) -> Any:
        """Return a setting with each `!reference` filled in, and with nested lists flattened.

        A reference that leads nowhere becomes `Unknown.VALUE`, and so does an endless value.
        """
        self._values_left = _MOST_VALUES_IN_A_SETTING
        return self._resolve_part(setting, depth=0)

    def _resolve_part(self, value: object, depth: int) -> Any:
        """Replace each of GitLab's `!reference` tags in a YAML value with what it points to."""
        # References can be circular or multiply, so give up after too many values or levels.
        self._values_left -= 1
        if self._values_left < 0 or depth > _DEEPEST_NESTING:
            return Unknown.VALUE

        if isinstance(value, Reference):
            return self._resolve_part(self._look_up(value), depth + 1)
        if isinstance(value, dict):
            return {name: self._resolve_part(item, depth + 1) for name, item in value.items()}
        if isinstance(value, list):
            items = []
            for item in value:
                # GitLab flattens a list within a list.
                items += as_list(self._resolve_part(item, depth + 1))
            return items
        return value

    def _look_up(self, reference: Reference) -> object:
        """Return what a GitLab tag such as `!reference [.job, rules]` points to.

        Return `Unknown.VALUE` if the CI files that keyctl has read have nothing at that path.
        """
        top_name, *inner_names = reference.path
        value = self._settings.get(top_name, Unknown.VALUE)
        if isinstance(value, dict):
            # A reference can also reach the settings that a job inherits by `extends`.
            value = self._extended_section(top_name)
        for name in inner_names:
            value = as_section(value).get(name, Unknown.VALUE)
        return value


def _merge(earlier: Section, later: Section, levels: int = 3) -> Section:
    """Merge CI settings as GitLab does: mappings are combined, and other values are replaced.

    Only the top `levels` of nesting are combined. The default covers a job's name, its `variables`
    keyword and each variable's name. keyctl needs nothing deeper to tell whether a job runs.
    """
    merged = dict(earlier)
    for name, value in later.items():
        both_are_mappings = isinstance(value, dict) and isinstance(merged.get(name), dict)
        if both_are_mappings and levels > 1:
            merged[name] = _merge(merged[name], value, levels - 1)
        else:
            merged[name] = value
    return merged


def _names_a_job(name: object) -> bool:
    """Return whether a name at the top of a CI file is a job's. A leading dot hides a job."""
    return isinstance(name, str) and not name.startswith(".") and name not in _GLOBAL_KEYWORDS


def _is_keyctl_job(name: str, job: Section) -> bool:
    """Return whether a job runs keyctl's own job module, or only adjusts such a job."""
    if job["script"] is None:
        return name.startswith("keyctl-") and job["trigger"] is None
    return _KEYCTL_MODULE in str(job["script"])


def _filter_of(job: Section) -> JobFilter:
    """Find out which keywords choose a GitLab job's pipelines: `rules`, or `only` and `except`."""
    if job["rules"] is not None:
        return JobFilter.RULES
    if job["only"] is not None or job["except"] is not None:
        return JobFilter.ONLY_AND_EXCEPT

    # The job may get `rules` from a file that keyctl cannot read. A job with nothing to run must
    # have the rest of its definition in such a file.
    has_something_to_run = any(job[keyword] is not None for keyword in ("script", "run", "trigger"))
    if job["has_unread_part"] or not has_something_to_run:
        return JobFilter.UNKNOWN
    return JobFilter.ONLY_AND_EXCEPT  # GitLab gives a job with no filter a default `only`.


def _variables_of_job(job: Section, global_variables: dict[str, Value]) -> dict[str, Value]:
    """Return a GitLab job's variables: the global ones that it inherits, and its own."""
    # `inherit:variables` is "true" (all), "false" (none) or a list of names. It is read as text.
    inherit_setting = as_section(job["inherit"]).get("variables", "true")
    variables = {
        name: value
        for name, value in global_variables.items()
        if inherit_setting == "true" or name in as_list(inherit_setting)
    }
    variables |= gitlab_rules.defined_variables(job)

    # `parallel:matrix` runs copies of the job with different values, so no one value is known.
    for matrix_entry in as_list(as_section(job["parallel"]).get("matrix")):
        variables |= dict.fromkeys(as_section(matrix_entry), Unknown.VALUE)
    return variables
