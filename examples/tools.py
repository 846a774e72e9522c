"""Train a model to find a hidden number with a tool. Branches go back to an earlier turn of the game.

python examples/tools.py [MODEL]
"""

import sys

from llm_ttpo import TTPOConfig, TTPOTrainer


class GuessingGame:
    """As with GRPOTrainer, each public method is a tool, apart from those that the trainer itself calls."""

    def reset(self, secret, **_):
        self.secret, self.guesses = secret, []

    def guess(self, number: int) -> str:
        """Guess the hidden number.

        Args:
            number: from 1 to 16
        """
        self.guesses.append(number)
        return "right" if number == self.secret else "higher" if number < self.secret else "lower"

    def get_reward(self):
        return 1 - len(self.guesses) / 20 if self.secret in self.guesses else 0.0

    # These two let a branch start at any turn.
    def get_snapshot_state(self):
        return self.secret, self.guesses

    def set_snapshot_state(self, state):
        self.secret, self.guesses = state


question = [{"role": "user", "content": "Find my number, from 1 to 16, in few guesses."}]
args = TTPOConfig(
    output_dir="runs/tools",
    credit="siblings",
    max_steps=2,
    per_device_train_batch_size=4,
    num_generations=4,
    max_completion_length=160,
    chat_template_kwargs={"enable_thinking": False},
    logging_steps=1,
    log_completions=True,
)
trainer = TTPOTrainer(
    model=sys.argv[1] if len(sys.argv) > 1 else "Qwen/Qwen3-0.6B",
    args=args,
    train_dataset=[{"prompt": question, "secret": secret} for secret in range(1, 17)],
    environment_factory=GuessingGame,
)
trainer.train()
