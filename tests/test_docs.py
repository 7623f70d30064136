"""The manual's examples run, and its reference is complete."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from toys import quickly

import jaxsk
from jaxsk.analysis.linear.frozen_loop import FrozenLoop
from jaxsk.core.fields import declarations
from jaxsk.core.metric_table import METRICS
from jaxsk.io.config import earth, kinds, references, systems
from jaxsk.io.config.goals import learn_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.optimize.settings import FamilySettings, LearnSettings, TuneSettings

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    """Other blocks, such as `console` and `python notest`, are for reading or take minutes."""
    runnable = r"(?ms)^```(python|sh|toml|text(?=\n# \S+\.tle))\n(.*?)^```"
    return re.findall(runnable, page.read_text(encoding="utf-8"))


def halo_with_law(table):
    settings = {"controllers": {"law": tomllib.loads(table)}, "sensor.velocity_noise": 0}
    return jaxsk.load("halo-l1", set=settings)


def is_stable_at_its_start(scenario):
    step = quickly(lambda scenario: FrozenLoop.of(scenario).at(0.0))(scenario)
    return scenario.sample_time and np.abs(np.linalg.eigvals(step)).max() < 1


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, cli):
    namespace = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                done = cli(*shlex.split(line)[1:])
                assert done.status == 0, done.err + done.out
        elif name := re.match(r"# (\S+\.(toml|tle))\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
            assert language == "text" or jaxsk.load(name[1]).law
        elif code.startswith("kind"):
            assert is_stable_at_its_start(halo_with_law(code)), code
        else:
            assert learn_arguments(ScenarioFile.open("halo-l1", settings=tomllib.loads(code)))


@pytest.mark.slow
def test_the_example_of_each_law_is_stable_over_the_whole_orbit():
    tables = [
        code
        for page in PAGES
        for language, code in blocks(page)
        if language == "toml" and code.startswith("kind")
    ]
    assert tables
    for table in tables:
        assert jaxsk.margins(halo_with_law(table)).stable, table


def test_every_key_kind_and_metric_is_in_the_manual():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    tables = kinds.LAWS | kinds.DISTURBANCES | kinds.SPACECRAFT | references.RECIPES
    tables |= kinds.NAVIGATORS | earth.ORBITS
    parts = [
        *tables.values(),
        *kinds.BANDWIDTH_FORMS.values(),
        references.Reshaping,
        references.Tabulated,
        systems.ThreeBodies,
        systems.SolarSystem,
        earth.AboutEarth,
        jaxsk.Gravity,
        jaxsk.Windows,
        jaxsk.Leader,
        jaxsk.Atmosphere,
        TuneSettings,
        LearnSettings,
        FamilySettings,
    ]
    parts += [jaxsk.Run, jaxsk.Sensor, jaxsk.Injection, jaxsk.Fault, jaxsk.KeepOut]
    names = {
        *tables,
        *METRICS,
        *(key for part in parts for key in declarations(part)),
    }
    assert not [name for name in names if not re.search(rf"\b{re.escape(name)}\b", text)]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
                assert anchor in [h.lower().replace("`", "").replace(" ", "-") for h in headings], (
                    page.name,
                    anchor,
                )
