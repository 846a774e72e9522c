# The settings of the paper "OPTS-TTPO". Its search is spelled out, so that no other search takes its place.
# An env without an entry here uses the installed zoo's PPO entry, with TTPO's default search.
# The paper's value coefficient of 0.5 multiplies half the squared error, which is SB3's vf_coef: 0.25.

atari:
  env_wrapper:
    - stable_baselines3.common.atari_wrappers.AtariWrapper:
        action_repeat_probability: 0.25
  frame_stack: 4
  policy: CnnPolicy
  n_envs: 8
  n_timesteps: !!float 1e7
  n_steps: 128
  batch_size: 256
  n_epochs: 4
  learning_rate: lin_2.5e-4
  gamma: 0.99
  gae_lambda: 0.95
  clip_range: 0.1
  clip_range_vf: 0.1
  pessimistic_vf_clip: true
  ent_coef: 0.01
  vf_coef: 0.25
  max_grad_norm: 0.5
  max_searches: 1
  branch_horizon: null
  length_penalty: 0.6
  backup: mean
  search_baseline: mean
  branch_selection: performance_difference
  branch_weighting: true

# The paper ran Hopper, Walker2d, HalfCheetah, Ant and Humanoid, in v4. The other ids borrow their settings.
Hopper-v4: &mujoco
  normalize: true
  policy: MlpPolicy
  n_envs: 1
  n_timesteps: !!float 1e6
  n_steps: 2048
  batch_size: 64
  n_epochs: 10
  learning_rate: lin_3e-4
  gamma: 0.99
  gae_lambda: 0.95
  clip_range: 0.2
  clip_range_vf: 0.2
  pessimistic_vf_clip: true
  ent_coef: 0.0
  vf_coef: 0.25
  max_grad_norm: 0.5
  max_searches: 1
  branch_horizon: null
  length_penalty: 0.6
  backup: max
  search_baseline: mean
  branch_selection: performance_difference
  branch_weighting: true

Walker2d-v4: *mujoco
HalfCheetah-v4: *mujoco
Ant-v4: *mujoco
Humanoid-v4: *mujoco
HumanoidStandup-v4: *mujoco
InvertedDoublePendulum-v4: *mujoco
InvertedPendulum-v4: *mujoco
Reacher-v4: *mujoco
Swimmer-v4: *mujoco

Hopper-v5: *mujoco
Walker2d-v5: *mujoco
HalfCheetah-v5: *mujoco
Ant-v5: *mujoco
Humanoid-v5: *mujoco
HumanoidStandup-v5: *mujoco
InvertedDoublePendulum-v5: *mujoco
InvertedPendulum-v5: *mujoco
Reacher-v5: *mujoco
Swimmer-v5: *mujoco
Pusher-v5: *mujoco

# Tasks whose reward is rare, as docs/explore.md measures them. TTPO's default search chooses to explore here.
MiniGrid-MultiRoom-N4-S5-v0: &minigrid
  env_wrapper: sb3_ttpo.zoo.wrappers.OneHotView
  policy: MlpPolicy
  n_envs: 1
  n_timesteps: !!float 6e5
  ent_coef: 0.01

MiniGrid-KeyCorridorS3R3-v0: *minigrid
MiniGrid-ObstructedMaze-2Dlh-v0: *minigrid

MiniGrid-MultiRoom-N6-v0: &longer_minigrid
  <<: *minigrid
  n_timesteps: !!float 1.5e6

MiniGrid-KeyCorridorS4R3-v0: *longer_minigrid
MiniGrid-DoorKey-16x16-v0: *longer_minigrid
MiniGrid-UnlockPickup-v0: *longer_minigrid
MiniGrid-BlockedUnlockPickup-v0: *longer_minigrid
