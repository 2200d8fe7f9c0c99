"""Train PPO to fly the quadrotor, with the safety filter and without. Needs `pip install '.[sb3]'`.

It writes training.png, with the violations and the return of both during training.
"""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from stable_baselines3 import PPO

from foresee_agent import SafetyFilter, SafetyWrapper
from foresee_envs import PlanarQuadrotor

STEPS = 40_960
TASK = {
    "init_state": {"init_x": 0.5, "init_z": 0.5},
    "normalized_rl_action_space": True,
    "cost": "rl_reward",  # from 0 to 1 a step, so that a crash is no way out
    "rew_state_weight": [1, 0.01, 1, 0.01, 0.01, 0.01],
}


class Tally(gym.Wrapper):
    """Keeps each step's violation, and each episode's last step and return."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.violations, self.ends, self.returns, self._sum = [], [], [], 0.0

    def step(self, action: np.ndarray) -> tuple:
        obs, reward, terminated, truncated, info = self.env.step(action)
        self.violations.append(info["constraint_violation"])
        self._sum += reward
        if terminated or truncated:
            self.ends.append(len(self.violations))
            self.returns.append(self._sum)
            self._sum = 0.0
        return obs, reward, terminated, truncated, info


def make(filtered: bool) -> Tally:
    env = PlanarQuadrotor(**TASK)
    return Tally(SafetyWrapper(env, SafetyFilter(env.problem())) if filtered else env)


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), sharex=True, layout="constrained")
for name, filtered in (("with the filter", True), ("without", False)):
    env = make(filtered)
    ppo = PPO("MlpPolicy", env, n_steps=1024, batch_size=128, gamma=0.95, seed=0, device="cpu")
    ppo.learn(STEPS)
    recent = np.convolve(env.returns, np.ones(50) / 50, "valid")
    left.plot(np.cumsum(env.violations), label=name)
    right.plot(env.ends[49:], recent)
    print(
        f"{name}: {sum(env.violations)} violating steps of {len(env.violations)}; "
        f"mean return {recent[0]:.1f} in the first 50 episodes, {recent[-1]:.1f} in the last"
    )
left.set(xlabel="training step", ylabel="violating steps so far")
right.set(xlabel="training step", ylabel="return, mean of 50 episodes")
left.locator_params(axis="x", nbins=5)
left.legend()
figure.savefig("training.png", dpi=110)
