"""The parts of ``TTPOTrainer`` that only training needs."""
