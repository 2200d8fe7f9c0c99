from PIL import Image

from foresee_bench import config, records, runner
from foresee_bench.report.publish import publish


def test_turbulence_is_animated_side_by_side_even_if_an_episode_ends_early(tmp_path):
    short = {"episode_len_sec": 0.4, "done_on_violation": True}
    for name, level in (("hovers", 0.1323), ("climbs", 0.199)):
        given = {"algo": "controllers:Steady", "task": "turbulent_quadrotor", "episodes": 2}
        layer = config.Layer(
            "test", given | {"task_config": short, "algo_config": {"level": level}}
        )
        runner.execute(runner.Job(config.resolve([layer]), "gusts", name), tmp_path / name)
    found = records.find(tmp_path)[1]
    steps = [record.metrics["episodes"][0]["steps"] for record in found]
    assert steps[0] < steps[1] == 4
    publish(found, tmp_path, "title")
    with Image.open(tmp_path / "figures" / "gusts-animation.gif") as animation:
        assert animation.n_frames == 5 and animation.width > 1.5 * animation.height
