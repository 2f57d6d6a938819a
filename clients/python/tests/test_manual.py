from pathlib import Path


def test_the_examples_of_priority_results_and_debouncing_are_true(daemon, monkeypatch):
    monkeypatch.setenv("ZTICK_ADDR", daemon.address)
    page = (Path(__file__).parents[3] / "docs/results.md").read_text()
    blocks = [block.split("```")[0] for block in page.split("```python\n")[1:]]
    assert len(blocks) == page.count("\n## ") + 1
    names = {}
    for block in blocks:
        exec(block, names)
    names["z"].close()
