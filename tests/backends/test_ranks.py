"""Processes on loopback. They are started by hand, since torchrun would itself end a survivor."""

import os
import subprocess
import sys

import pytest


def run(folder, *scenario, script="two_ranks", count=2):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, "-m", f"tests.backends.{script}", folder / "store"]
    ranks = [
        subprocess.Popen(
            [*command, rank, *scenario], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
        )
        for rank in map(str, range(count))
    ]
    try:
        return [rank.communicate(timeout=300)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.slow
def test_unequal_ranks_equal_one_and_refuse_to_differ(tmp_path):
    outputs = run(tmp_path, "agree")
    assert all(output.endswith("agreed\n") for output in outputs), "\n".join(outputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenarios", ["one_order few_points a_tiny_region refusals", "like_one_rank", "with_terms", "boxes_of_a_file"]
)
def test_ranks_hold_only_their_regions(scenarios, tmp_path):
    outputs = run(tmp_path, *scenarios.split(), script="three_regions", count=3)
    assert all(output.endswith("agreed\n") for output in outputs), "\n".join(outputs)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_a_killed_rank_ends_the_other(victim, tmp_path):
    assert f"Rank {1 - victim} lost contact" in run(tmp_path, "die", str(victim))[1 - victim].splitlines()[-1]
