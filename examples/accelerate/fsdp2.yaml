# Weights, gradients and optimiser states of the policy and the critic are sharded over the GPUs.
#   accelerate launch --config_file examples/accelerate/fsdp2.yaml --num_processes 8 examples/from_grpo.py
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT
  fsdp_cpu_ram_efficient_loading: false
  fsdp_offload_params: false
  # TTPOConfig turns on transformers' own activation checkpointing.
  fsdp_activation_checkpointing: false
mixed_precision: bf16
num_machines: 1
num_processes: 8
machine_rank: 0
rdzv_backend: static
same_network: true
use_cpu: false
