"""How good are network policies? `python -m benchmarks.feedback [study [case ...]]` runs some of the answer.

python -m benchmarks.feedback exact towns-8 risk
python -m benchmarks.feedback random 0 7 31
python -m benchmarks.feedback papers seir-hcd
"""

import sys

from benchmarks import exact_feedback, noisy_feedback, random_feedback

STUDIES = {"exact": exact_feedback, "random": random_feedback, "papers": noisy_feedback}


def run():
    for study in STUDIES.values():
        study.run()


def run_some(name, *cases):
    if name not in STUDIES:
        sys.exit(f"Unknown study {name!r}. Choose from: {', '.join(STUDIES)}.")
    study = STUDIES[name]
    for case in cases:
        if case not in study.CASES and not (study is random_feedback and case.isdecimal()):  # any seed will do
            sys.exit(f"Unknown case {case!r}. Choose from: {', '.join(study.CASES)}.")
    study.run(cases or study.CASES)


if __name__ == "__main__":
    if sys.argv[1:]:
        run_some(*sys.argv[1:])
    else:
        run()
