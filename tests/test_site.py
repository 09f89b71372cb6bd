"""One build of the site, from a copy of the docs with a fault of each kind. `make docs` builds the real one."""

import html
import importlib
import inspect
import re
import shutil

import pytest

import offpol_agents

from helpers import ROOT, python

pytestmark = pytest.mark.slow  # every test needs the build

PUBLIC = ["offpol_gym", "offpol_agents", *(f"offpol_agents.{name}" for name in ("rules", "vector", "sb3", "study"))]
FAULTS = "\n[a](no_such_page.md) [b](learners.md#no-such-anchor) [c](../examples/no_such_example.py)\n"


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    for name in ("docs", "examples", "offpol_gym", "offpol_agents"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("README.md", "mkdocs.yml"):
        shutil.copy(ROOT / name, folder)
    with open(folder / "docs" / "pictures.md", "a") as page:
        page.write(FAULTS)
    with open(folder / "README.md", "a") as page:
        page.write("\n![d](docs/images/no_such_picture.png)\n")
    (folder / "docs" / "not_in_the_nav.md").write_text("# Stray\n")
    with open(folder / "offpol_agents" / "vector.py", "a") as module:
        module.write('\n\ndef newcomer():\n    """Has just landed."""\n\n\n__all__ += ["newcomer"]\n')
    return folder


@pytest.fixture(scope="module")
def build(copy):
    return python("-m", "mkdocs", "build", cwd=copy)


@pytest.fixture(scope="module")
def reference(copy, build):
    return "".join(path.read_text(encoding="utf-8") for path in (copy / "site" / "api").glob("*.html"))


def text_of(markup):
    return html.unescape(re.sub(r"<[^>]+>", "", markup))


def test_each_fault_fails_the_build(build):
    for fault in ("no_such_page", "no-such-anchor", "no_such_example", "no_such_picture", "not_in_the_nav"):
        assert fault in build.stderr
    assert build.returncode and "Aborted with 5 warnings" in build.stdout + build.stderr, build.stderr


def test_every_public_name_is_in_the_reference(reference):
    names = [f"{path}.{name}" for path in PUBLIC for name in importlib.import_module(path).__all__]
    assert [name for name in [*names, "offpol_agents.vector.newcomer"] if f'id="{name}"' not in reference] == []
    assert not re.findall(r'id="offpol[\w.]*\._\w+"', reference)


@pytest.mark.parametrize("learner", [offpol_agents.GTD, offpol_agents.VTrace, offpol_agents.LSTD])
def test_a_learner_shows_its_own_arguments_and_its_rule_as_code(reference, learner):
    entry = reference.split(f'<h2 id="offpol_agents.{learner.__name__}"')[1].split("<h2")[0]
    signature, rule = map(text_of, re.findall(r"<pre>(.*?)</pre>", entry, re.DOTALL))
    arguments = list(inspect.signature(learner).parameters)
    assert re.findall(r"(\w+):", signature) == re.findall(r"<b><code>(\w+)</code></b>", entry) == arguments
    assert rule.split() == learner.__doc__.split("\n\n")[1].split()


def test_doctests_are_code(reference):
    assert "<blockquote>" not in reference and ">>> learner = Learner(TD, alpha=0.5)" in text_of(reference)


def test_the_readme_is_the_home_page_and_examples_are_pages(copy, build):
    home = (copy / "site" / "index.html").read_text(encoding="utf-8")
    assert 'src="images/worlds.png"' in home and 'href="examples/index.html">examples/</a>' in home
    example = (copy / "site" / "examples" / "own_loop.html").read_text(encoding="utf-8")
    assert (ROOT / "examples" / "own_loop.py").read_text(encoding="utf-8") in text_of(example)
