# The language-model settings of the paper "OPTS-TTPO", shared by its four models.
# A line marked "ours" is a choice that the paper leaves open.

data:
  # The paper names these data sets but not where it got them. The hub names, splits and column values below
  # are ours, and have not been checked against the hub. --train_data and --eval_data replace them.
  train_data:
    - {path: hiyouga/math12k, split: train}
    - path: nlile/NuminaMath-1.5-RL-Verifiable
      split: train
      where: # our reading of "the competition subset"
        source: [olympiads, olympiads_ref, amc_aime, aops_forum, cn_contest, inequalities, number_theory]
  eval_data:
    - {name: MATH500, path: hiyouga/math12k, split: test}
    - {name: MinervaMath, path: math-ai/minervamath}
    - {name: AMC23, path: math-ai/amc23}
    - {name: AIME24, path: math-ai/aime24}
    - {name: AIME25, path: math-ai/aime25}
    - {name: AIME26, path: math-ai/aime26}
  max_prompt_length: 1024
  num_problems: 16384

train:
  max_steps: 400
  search_rounds: 8
  rollouts_per_round: 512
  max_searches: 3
  max_search_fraction: 0.3
  backup: max
  gamma: 1.0
  gae_lambda: 0.999
  branch_no_later_than: '\boxed' # ours

  learning_rate: 1e-6
  critic_learning_rate: 1e-5
  lr_scheduler_type: constant_with_warmup
  warmup_steps: 10
  adam_beta1: 0.9
  adam_beta2: 0.999
  adam_epsilon: 1e-8
  weight_decay: 0.1
  max_grad_norm: 1.0
  num_iterations: 1
  num_mini_batches: 1 # ours
  epsilon: 0.2
  clip_range_vf: 0.5
  center_rewards: false
  beta: 0.0
  entropy_coef: 0.0

  max_completion_length: 2048
  temperature: 1.0
  top_p: 1.0
  top_k: 0

  # Ours. These change memory, speed and logging, not the method.
  use_vllm: true
  vllm_max_model_length: 3072
  per_device_train_batch_size: 4
  logging_steps: 1
  save_steps: 20
  save_total_limit: 2

search:
  budget: 8 # the paper goes on to 128; a larger budget extends the same result file
  max_searches: 3
  gae_lambda: 0.999
  branch_no_later_than: '\boxed' # ours
  max_completion_length: 2048
  temperature: 1.0
  top_p: 0.95
  top_k: 0
  chat_template_kwargs: {enable_thinking: true}
  use_vllm: true # ours

# `evaluate` takes the options of `search`, and then these.
evaluate:
  budget: 32
