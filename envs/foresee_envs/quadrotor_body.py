"""A small quadrotor in PyBullet that flies in the x-z plane."""

from typing import Any

import numpy as np

from foresee_agent.config.silence import discarding

GRAVITY = 9.8
GROUND = -0.05
ARM = 0.028  # from the centre to each pair of motors
_HALF_SIZE = (0.06, 0.06, 0.0125)


def _pybullet() -> Any:
    """PyBullet, without the build date that it writes to standard error on import."""
    with discarding(2):
        import pybullet

    return pybullet


class Body:
    """A flat box above a floor, in a physics client of its own."""

    def __init__(self, physics_rate: int) -> None:
        self._p = _pybullet()
        self._rate, self._id = physics_rate, -1
        self._client = self._p.connect(self._p.DIRECT)

    def _call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._p, name)(*args, **kwargs, physicsClientId=self._client)

    def place(self, state: np.ndarray, mass: float, inertia: float) -> None:
        """Start a fresh world, so that no contact carries over from an earlier episode."""
        p, call = self._p, self._call
        call("resetSimulation")
        call("setGravity", 0, 0, -GRAVITY)
        call("setTimeStep", 1 / self._rate)
        floor = call("createCollisionShape", p.GEOM_PLANE)
        call("createMultiBody", 0, floor, basePosition=(0, 0, GROUND))
        hull = call("createCollisionShape", p.GEOM_BOX, halfExtents=_HALF_SIZE)
        # PyBullet turns a link's force by the attitude of one physics step earlier. The motors
        # are links, like the host's, so that both have that small lag.
        origin, upright = [(0, 0, 0)] * 2, [(0, 0, 0, 1)] * 2
        self._id = call(
            "createMultiBody", mass, hull,
            linkMasses=[0, 0], linkCollisionShapeIndices=[-1, -1], linkVisualShapeIndices=[-1, -1],
            linkPositions=[(ARM, 0, 0), (-ARM, 0, 0)], linkOrientations=upright,
            linkInertialFramePositions=origin, linkInertialFrameOrientations=upright,
            linkParentIndices=[0, 0], linkJointTypes=[p.JOINT_FIXED] * 2, linkJointAxis=origin,
        )  # fmt: skip
        call("changeDynamics", self._id, -1, linearDamping=0, angularDamping=0)
        self.load(mass, inertia)
        x, vx, z, vz, theta, rate = state
        attitude = p.getQuaternionFromEuler((0, theta, 0))
        call("resetBasePositionAndOrientation", self._id, (x, 0, z), attitude)
        call("resetBaseVelocity", self._id, (vx, 0, vz), (0, rate, 0))

    def load(self, mass: float, inertia: float) -> None:
        self._call("changeDynamics", self._id, -1, mass=mass, localInertiaDiagonal=[inertia] * 3)

    def fly(self, thrusts: np.ndarray, force: np.ndarray, substeps: int) -> np.ndarray:
        """Hold the thrusts, and a world-frame force at the centre of mass; return the new state."""
        p, call, body = self._p, self._call, self._id
        # Most of a study's simulation time is this loop, so it calls PyBullet directly.
        push, client = p.applyExternalForce, self._client
        first, second = thrusts.tolist()
        outside = (float(force[0]), 0.0, float(force[1])) if force.any() else None
        for _ in range(substeps):
            push(body, 0, (0, 0, first), (0, 0, 0), p.LINK_FRAME, client)
            push(body, 1, (0, 0, second), (0, 0, 0), p.LINK_FRAME, client)
            if outside:
                centre = p.getBasePositionAndOrientation(body, client)[0]
                push(body, -1, outside, centre, p.WORLD_FRAME, client)
            p.stepSimulation(client)
        position, attitude = call("getBasePositionAndOrientation", body)
        velocity, spin = call("getBaseVelocity", body)
        # From the rotation matrix, since Euler angles fold back beyond a quarter turn.
        rotation = p.getMatrixFromQuaternion(attitude)
        theta = np.arctan2(rotation[2], rotation[8])
        return np.array([position[0], velocity[0], position[2], velocity[2], theta, spin[1]])

    def close(self) -> None:
        if self._client >= 0:
            self._call("disconnect")
            self._client = -1
