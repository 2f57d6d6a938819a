import sys
from pathlib import Path

DOCS = Path(__file__).parents[3] / "docs"


def test_the_examples_of_priority_results_and_debouncing_are_true(daemon, monkeypatch):
    monkeypatch.setenv("ZTICK_ADDR", daemon.address)
    page = (DOCS / "results.md").read_text()
    blocks = [block.split("```")[0] for block in page.split("```python\n")[1:]]
    assert len(blocks) > 1
    names = {}
    for block in blocks:
        exec(block, names)
    names["z"].close()


def test_the_examples_of_tasks_are_true(python):
    declarations, *uses = [block.split("```")[0] for block in (DOCS / "tasks.md").read_text().split("```python\n")[1:]]
    python("-m", "ztick", "worker", "shop:app", shop=declarations)
    command = (DOCS / "task-format.md").read_text().split("```sh\n")[1].split("```")[0].strip()
    uses += [f"import os; os.system({command!r})", "assert total.handle('mine').result() == 7"]
    python("main.py", main="\n".join(["from shop import app, total", *uses])).succeeds()


def test_only_tasks_import_another_package(python):
    source = "import sys; known = set(sys.modules); import ztick; print(*set(sys.modules) - known)"
    imported = {name.split(".")[0] for name in python("-c", source).succeeds().split()}
    assert imported - sys.stdlib_module_names == {"ztick"}
