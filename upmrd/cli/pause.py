"""`upmrd pause` and `upmrd resume`."""

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer


def pause(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Hold no work until further notice, whatever the prices and the power caps."""
    with opened(config) as runtime:
        state = runtime.pause(True)
    answer(state, as_json, f"Nothing is held, since {state.since}. `upmrd resume` ends that.")


def resume(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Hold work again after `upmrd pause`, or after upmrd found that its limits hid the load."""
    with opened(config) as runtime:
        answer(runtime.pause(False), as_json, "Work is held again, where that pays.")
