extends: paper
output_dir: runs/qwen3-8b-base
train:
  model: Qwen/Qwen3-8B-Base
