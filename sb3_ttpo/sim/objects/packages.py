"""What we know about other packages, by name, so that none is imported."""

import sys
from types import ModuleType
from typing import Any


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


RL_LIBRARIES = words("gymnasium ale_py stable_baselines3 sb3_contrib rl_zoo3 sb3_ttpo")
"""Their envs and wrappers keep nothing outside themselves, and our tests cover them."""
CALCULATORS = words(
    "numpy scipy pandas pyarrow torch jax jaxlib numba sklearn sympy networkx shapely cv2 PIL pygame mujoco yaml lxml "
    "tree dateutil pytz typing_extensions pybind11_builtins gym dm_control dm_env pytest _pytest"
)
"""Their functions keep no state between calls, other than a random generator."""
DISPLAYS = words(
    "logging loguru structlog absl tqdm rich wandb tensorboard tensorboardX matplotlib mpl_toolkits seaborn glfw "
    "OpenGL pyglet tkinter turtle imageio moviepy"
)
"""They show or log what happens, and no step depends on them."""
C_SIMULATORS = words("Box2D pybullet pybullet_utils pymunk _cffi_backend cffi")
"""They keep a world in C, which a reset builds anew."""
CONNECTORS = words(
    "threading queue _queue concurrent multiprocessing asyncio _asyncio subprocess socket _socket ssl select selectors "
    "sqlite3 shelve dbm http requests urllib3 httpx websocket websockets zmq grpc redis sqlalchemy psycopg psycopg2 "
    "pymongo ray serial h5py tables netCDF4 traci rospy rclpy"
)
"""Their objects stand for a thread, another process, a device or a database."""
KNOWN = RL_LIBRARIES | CALCULATORS | DISPLAYS | C_SIMULATORS | CONNECTORS | sys.stdlib_module_names
"""The packages whose code we need not read."""


def package_of(obj: Any) -> str:
    """The top-level package of a module, a class or a function."""
    name = obj.__name__ if isinstance(obj, ModuleType) else getattr(obj, "__module__", "")  # SWIG's types have none.
    return str(name).partition(".")[0]


def is_unknown_c(obj: Any) -> bool:
    """Whether an object that can't be read is of none of the simulators that we know."""
    return C_SIMULATORS.isdisjoint(map(package_of, type(obj).__mro__))
