"""The source raises only registered codes, at the levels that the registry allows."""

import ast
import pickle
from pathlib import Path

from kpca_bids.findings import CODES, Finding

ROOT = Path(__file__).resolve().parents[1]


def test_every_code_is_registered_and_only_some_choose_their_level():
    calls = [
        node.args
        for path in [*ROOT.glob("kpca_bids/**/*.py"), *ROOT.glob("workflows/**/*.py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding"
        if isinstance(node.args[0], ast.Constant)
    ]
    assert len(calls) > 50
    assert {code.value for code, *_ in calls} - set(CODES) == set()
    assert [code.value for code, _, *level in calls if level and not CODES[code.value].can_be_problem] == []


def test_a_finding_keeps_its_code_and_level_between_processes_and_runs():
    finding = pickle.loads(pickle.dumps(Finding("drift", "It drifts.", "problem").within("In run 2")))
    assert (finding, finding.code, finding.level) == ("In run 2: It drifts.", "drift", "problem")
