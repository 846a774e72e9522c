extends: paper
output_dir: runs/qwen3-8b
train:
  model: Qwen/Qwen3-8B
