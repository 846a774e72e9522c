# Each GPU holds the policy, the critic and both optimisers.
#   accelerate launch --config_file examples/accelerate/ddp.yaml --num_processes 8 examples/from_grpo.py
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
mixed_precision: bf16
num_machines: 1
num_processes: 8
machine_rank: 0
rdzv_backend: static
same_network: true
use_cpu: false
