"""How long it takes to plan the paths of two observers, to plan them again, and to learn a policy."""

import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table, timed
from experiments.observer_planning import bearings_of, observers_of
from experiments.risk_sensitive import Gain, Plant, quadratic


def main() -> None:
    key, model, observers = jax.random.key(0), bearings_of("steady"), observers_of("two fast")
    controls = np.zeros((7, 2, 2))
    options = {"key": key, "quantity": model.position, "to_actions": observers}
    positions = observers(controls[:1])
    _, bearings = sj.simulate(model, 1, key=key, inputs=positions)
    state = sj.filter(model, bearings, sj.ParticleFilter(5000), key=key, inputs=positions).state
    again = {"method": sj.ParticleFilter(250), "num_iterations": 30, "num_simulations": 4, "num_trials": 2}
    calls = {
        "schedule, two observers, defaults": lambda: sj.control.schedule(model, controls, **options),
        "schedule again after one step (250 particles, 30 iterations of 4)": lambda: sj.control.schedule(
            model, controls, state=state, num_taken=1, **options, **again
        ),
        "risk_sensitive, linear gain, defaults": lambda: sj.control.risk_sensitive(
            Plant(), Gain(0.0), quadratic, risk=0.001, key=key
        ),
    }
    rows = ((name, *timed(call, repeats=1)) for name, call in calls.items())
    print_table("Seconds for one call", ["call", "first, with compiling", "later"], rows)


if __name__ == "__main__":
    main()
