"""Plant small bugs at random in the numerical code, and count those that the tests catch.

    python tests/mutation.py --bugs 100 --seed 0

It works on a copy of the project under output/, and needs pytest-cov. A bug counts if it moves a
number in some sample fits. The tests that run its line then get a limited time to fail, so the
share caught is a lower bound. Results are saved, and --again retries the bugs that were missed.
"""

import argparse
import ast
import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NUMERICAL = ["cells/", "estimators/", "gp/", "joint/", "variance/", "questions/"]
NUMERICAL += [f"results/{name}" for name in ("per_dose", "counterfactuals", "relaxed", "varying")]
OPERATORS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
COMPARISONS = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}
# Prints the numeric answers of the quick combinations, with an effect that varies.
SAMPLE_FITS = """
import json, sys
sys.path.insert(0, "tests/combinations")
import numpy as np
from answers import answers
from cases import Case, combine
for names in %r:
    case = Case(combine(*names.split()))
    frame = case.frame(states=18)
    frame["y"] += frame["exposed"] * (2 + frame["x"].round().astype(int) + frame["year"] %% 3)
    found = answers(case.fit(frame, draws=200)).values()
    parts = [np.r_[a.params, a.bse] if hasattr(a, "bse") else np.ravel(a) for a in found]
    print(json.dumps(np.concatenate(parts).tolist()))
""" % [
    "covariates weights clusters not_yet_treated unbalanced",
    "by_curve gp_low_rank absent_period anticipation",
    "survey covariates state_effects weights",
    "triple not_yet_treated by",
    "spells by_cluster within_clusters weights",
    "switching proportional exposure by",
    "synthetic by covariates clusters absent_period",
    "proportional covariates exposure weights",
    "dose_curve shifted",
    "model_inference covariates clusters folds two_periods",
    "family covariates",
    "classic covariates triple not_yet_treated clusters",
    "classic survey covariates dr_improved two_periods",
    "classic proportional covariates",
    "classic synthetic",
    "twfe covariates weights",
]


def mutations(tree):
    """Each small change to the code inside functions: the node, and what replaces it."""
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    statements = [statement for function in functions for statement in function.body]
    for node in dict.fromkeys(node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            yield node, ast.BinOp(node.left, OPERATORS[type(node.op)](), node.right)
            yield node, node.left
        elif isinstance(node, ast.Compare) and type(node.ops[0]) in COMPARISONS:
            operators = [COMPARISONS[type(node.ops[0])](), *node.ops[1:]]
            yield node, ast.Compare(node.left, operators, node.comparators)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("np.sqrt", "np.abs"):
            yield node, node.args[0]


def plant(source, node, replacement):
    lines = source.encode().splitlines(keepends=True)
    start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
    end = sum(map(len, lines[: node.end_lineno - 1])) + node.end_col_offset
    whole = b"".join(lines)
    return f"{whole[:start].decode()}({ast.unparse(replacement)}){whole[end:].decode()}"


def run(copy, arguments, seconds):
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    options = {"cwd": copy, "env": environment, "capture_output": True, "text": True}
    try:
        return subprocess.run([sys.executable, *arguments], timeout=seconds, **options)
    except subprocess.TimeoutExpired:
        return None


def require_passing(copy, arguments):
    """A test that fails anyway would seem to catch every bug."""
    done = run(copy, ["-m", "pytest", "-q", *arguments], None)
    if done.returncode:
        sys.exit(f"The tests fail without any bug:\n{done.stdout[-2000:]}")


def sample_numbers(copy):
    """None if the fits fail."""
    done = run(copy, ["-W", "ignore", "-c", SAMPLE_FITS], 60)
    if done is None or done.returncode:
        return None
    return [json.loads(line) for line in done.stdout.splitlines()]


def moves_a_number(numbers, expected):
    for found, wanted in zip(numbers, expected, strict=True):
        pairs = zip(found, wanted, strict=False)
        if len(found) != len(wanted) or any(abs(a - b) > 1e-3 * (abs(b) + 0.01) for a, b in pairs):
            return True
    return False


def covering_tests(database, path, line):
    """The tests that run a line, those of its own folder first, and then one case of each."""
    query = """SELECT context, numbits FROM line_bits JOIN context ON context.id = context_id
        JOIN file ON file.id = file_id WHERE path LIKE ?"""
    rows = database.execute(query, [f"%/{path}"])
    tests = [
        name.split("|")[0] for name, bits in rows if int.from_bytes(bits, "little") >> line & 1
    ]
    seen, ranks = Counter(), {}
    for test in sorted(set(tests) - {""}):
        seen[test.split("[")[0]] += 1
        ranks[test] = seen[test.split("[")[0]]
    folder = f"tests/{Path(path).parts[1]}/"
    return sorted(ranks, key=lambda test: (not test.startswith(folder), ranks[test]))


def try_bug(copy, bug, expected, tests, seconds):
    file = copy / bug["path"]
    source = file.read_text()
    file.write_text(bug["planted"])
    try:
        numbers = sample_numbers(copy)
        if numbers is None:
            return "crashes"
        if not moves_a_number(numbers, expected):
            return "moves nothing"
        (copy / "selected.txt").write_text("\n".join(tests))
        done = run(
            copy, ["-m", "pytest", "-xq", "-p", "no:cacheprovider", "@selected.txt"], seconds
        )
        return "caught" if tests and done is not None and done.returncode == 1 else "missed"
    finally:
        file.write_text(source)


def all_bugs(copy):
    for file in sorted((copy / "didbayes").rglob("*.py")):
        if file.relative_to(copy / "didbayes").as_posix().startswith(tuple(NUMERICAL)):
            source = file.read_text()
            for node, replacement in mutations(ast.parse(source)):
                yield file.relative_to(copy).as_posix(), source, node, replacement


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bugs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=int, default=60, help="for the tests of each bug")
    parser.add_argument("--again", nargs="+", help="test files with which to retry missed bugs")
    parser.add_argument("--output", type=Path, default=ROOT / "output" / "mutation")
    arguments = parser.parse_args()
    copy, log = arguments.output / "project", arguments.output / f"seed-{arguments.seed}.json"
    if not copy.exists():
        ignored = shutil.ignore_patterns(".*", "output", "build", "__pycache__")
        shutil.copytree(ROOT, copy, ignore=ignored)
    if not (copy / ".coverage").exists():
        coverage = ["--cov=didbayes", "--cov-context=test", "--cov-report="]
        require_passing(copy, ["-k", "not test_examples_run", *coverage])
    if arguments.again:
        shutil.copytree(ROOT / "tests", copy / "tests", dirs_exist_ok=True)
        require_passing(copy, arguments.again)
    database, expected = sqlite3.connect(copy / ".coverage"), sample_numbers(copy)
    if expected is None:
        sys.exit("The sample fits fail without any bug.")
    results = json.loads(log.read_text()) if log.exists() else {}
    bugs = list(all_bugs(copy))
    random.Random(arguments.seed).shuffle(bugs)
    for path, source, node, replacement in bugs[: arguments.bugs]:
        name = f"{path}:{node.lineno}: {ast.unparse(node)} -> {ast.unparse(replacement)}"
        if name not in results or (arguments.again and results[name] == "missed"):
            tests = arguments.again or covering_tests(database, path, node.lineno)
            bug = {"path": path, "planted": plant(source, node, replacement)}
            results[name] = try_bug(copy, bug, expected, tests, arguments.seconds)
            log.write_text(json.dumps(results, indent=1))
    print(dict(Counter(results.values())))
    print(*(name for name, result in results.items() if result == "missed"), sep="\n")


if __name__ == "__main__":
    main()
