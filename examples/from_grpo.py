"""A GRPO script turned into a TTPO one. The import and the two class names are all that changed.

python examples/from_grpo.py [MODEL]
"""

import sys

import torch
from datasets import Dataset

from llm_ttpo import TTPOConfig, TTPOTrainer  # was: from trl import GRPOConfig, GRPOTrainer

model = sys.argv[1] if len(sys.argv) > 1 else "distilbert/distilgpt2"
topics = ["rain", "music", "trains", "bread"]
dataset = Dataset.from_dict({"prompt": [f"A few words about {topic}:" for topic in topics], "topic": topics})


def on_topic(completions, topic, **kwargs):
    return [float(word in completion.lower()) for completion, word in zip(completions, topic, strict=True)]


def brevity(completions, **kwargs):
    return [-len(completion) / 100 for completion in completions]


args = TTPOConfig(  # was: GRPOConfig
    output_dir="runs/from_grpo",
    max_steps=2,
    per_device_train_batch_size=4,
    num_generations=2,
    max_completion_length=8,
    reward_weights=[1.0, 0.5],
    logging_steps=1,
    save_strategy="no",
    bf16=torch.cuda.is_available(),
)
trainer = TTPOTrainer(  # was: GRPOTrainer
    model=model,
    reward_funcs=[on_topic, brevity],
    args=args,
    train_dataset=dataset,
)
trainer.train()
trainer.save_model()
