"""Generation back ends. Token ids go in and come out, and each request has its own budget."""

from llm_ttpo.generation.base import Draw, Generator, Request, Sampling
from llm_ttpo.generation.transformers_backend import TransformersGenerator
from llm_ttpo.generation.vllm_backend import VLLMGenerator, VLLMServerGenerator

__all__ = ["Draw", "Generator", "Request", "Sampling", "TransformersGenerator", "VLLMGenerator", "VLLMServerGenerator"]
