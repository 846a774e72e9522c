extends: paper
output_dir: runs/qwen3-1.7b-base
train:
  model: Qwen/Qwen3-1.7B-Base
