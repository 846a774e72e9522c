import pytest

from tests.llm_ttpo import tiny


@pytest.fixture(scope="session")
def tokenizer():
    """One token for each printable character, with a chat template. Shared: don't change it."""
    return tiny.tiny_tokenizer()


@pytest.fixture
def policy(tokenizer):
    return tiny.tiny_policy(tokenizer)


@pytest.fixture
def critic(policy):
    return tiny.tiny_critic(policy)


@pytest.fixture(scope="session")
def policy_folder(tokenizer, tmp_path_factory):
    """The same weights as ``policy``, saved with the tokenizer."""
    return tiny.save_tiny_policy(tmp_path_factory.mktemp("policy"), tokenizer)


@pytest.fixture(scope="session")
def critic_folder(tokenizer, tmp_path_factory):
    """The same weights as ``critic``, for ``Critic.load``."""
    folder = tmp_path_factory.mktemp("critic")
    tiny.tiny_critic(tiny.tiny_policy(tokenizer)).save(folder)
    return str(folder)
