"""The four commands. Each takes its checked options, and imports torch only if it needs it."""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from llm_ttpo.cli import inputs, trl_config
from llm_ttpo.cli.options import CommonOptions, DataOptions, RunOptions, TrainOptions, pick, unknown_option
from llm_ttpo.data import preparation, system_prompts
from llm_ttpo.data.loading import as_text
from llm_ttpo.rewards import MathVerifier, last_boxed, math_reward
from llm_ttpo.search import Results, SearchConfig, plot, score, table, tree_html
from llm_ttpo.search.report import default_budgets, is_scored, save_scores
from ttpo_core.checks import check_choice, check_count
from ttpo_core.extras import require

Options = dict[str, Any]


def prepare(options: Options) -> None:
    """Remove evaluation problems, duplicates and long prompts from the training data, and save the rest."""
    folder = Path(inputs.required(options.get("output_dir"), "output_dir", "a folder"), "prepared")
    data = DataOptions(**pick(DataOptions, options))
    for source in inputs.sources([*(data.train_data or []), *(data.eval_data or [])], data):
        if Path(source.path).resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"{source.path} would be overwritten. Choose another output_dir.")
    prepared = _prepared(options)
    prepared.save(folder)
    print(f"{prepared.report()}\n\nSaved in {folder}")


def train(options: Options) -> None:
    """Prepare the data and train on it with TTPOTrainer."""
    from llm_ttpo import TTPOConfig, TTPOTrainer

    given = trl_config.trainer_arguments(options.pop("trl"), options) if "trl" in options else {}
    own = TrainOptions(**pick(TrainOptions, options))
    inputs.required(own.model, "model", "a folder or a hub name")
    output_dir = inputs.required(options.get("output_dir"), "output_dir", "a folder")
    resume = _checkpoint_to_resume(own.resume_from_checkpoint, output_dir)
    args = TTPOConfig(**pick(TTPOConfig, options | {"resume_from_checkpoint": resume}))
    rewards = inputs.reward_functions(options.get("reward_funcs"), options.get("answer_formats")) or math_reward
    if own.lora is not None:
        given["peft_config"] = _lora_config(own.lora)
    if "train_dataset" not in given:
        given |= _datasets(options, args)
    trainer = TTPOTrainer(own.model, rewards, args, critic=own.critic, **given)
    if (chosen := inputs.system_prompt(DataOptions(**pick(DataOptions, options)))) is not None:
        system_prompts.record(trainer.processing_class, chosen)  # The trainer can't see it within plain text.
    trainer.train(resume)
    trainer.save_model()
    if args.process_index == 0:
        print(f"Saved the policy{' and the critic' * (trainer.critic is not None)} in {output_dir}")


def _datasets(options: Options, args: Any) -> dict[str, Any]:
    prepared = _prepared(options, needs_tokenizer=True)
    if args.process_index == 0:
        print(prepared.report(), flush=True)
    if args.eval_strategy == "no" and not args.eval_on_start:
        return {"train_dataset": prepared.train}
    held_out = inputs.required(prepared.eval, "eval_data", "problems to evaluate on during training")
    names = list(held_out["benchmark"])
    rows = {name: [row for row, other in enumerate(names) if other == name] for name in dict.fromkeys(names)}
    return {"train_dataset": prepared.train, "eval_dataset": {name: held_out.select(rows[name]) for name in rows}}


def search(options: Options) -> None:
    """Search at test time, and compare with independent sampling at the same budget."""
    own, folder = RunOptions(**pick(RunOptions, options)), _results_folder(options)
    check_choice("guidance", own.guidance, ("reward", "value"))
    searcher, problems = _searcher_and_problems(options, own, needs_answers=own.guidance == "reward")
    runs = [searcher.search(problems, own.budget, own.guidance, folder / f"{own.guidance}-guided.jsonl")]
    if own.baseline and is_scored(runs[0]):
        runs.append(searcher.sample(problems, own.budget, folder / "independent.jsonl"))
    _report(runs, folder, runs[0].name, own.budget, own.trees)


def evaluate(options: Options) -> None:
    """Score independent samples, with no search: avg@k, pass@k and cons@k. Or report on result files."""
    own, folder = RunOptions(**pick(RunOptions, options)), _results_folder(options)
    if own.results:
        runs = [Results.load(path) for path in own.results]
        _report(runs, folder, "comparison", min(run.budget for run in runs), own.trees)
    else:
        searcher, problems = _searcher_and_problems(options, own, needs_answers=True)
        run = searcher.sample(problems, own.budget, folder / "independent.jsonl")
        _report([run], folder, run.name, own.budget, own.trees)


def _prepared(options: Options, needs_tokenizer: bool = False) -> preparation.Prepared:
    data = DataOptions(**pick(DataOptions, options))
    train_sources = inputs.sources(inputs.required(data.train_data, "train_data", "files or hub names"), data)
    tokenizer = None
    if data.max_prompt_length is not None or needs_tokenizer:
        model = inputs.required(options.get("model"), "model", "the policy, whose tokenizer measures the prompts,")
        require("llm", "transformers")
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(model, trust_remote_code=options.get("trust_remote_code", False))
    system_prompt = inputs.system_prompt(data)
    if system_prompt is None and tokenizer is not None and not data.prompts_as_is:
        system_prompt = system_prompts.trained_with(tokenizer)
    return preparation.prepare(
        train_sources,
        inputs.benchmarks(data),
        tokenizer=tokenizer,
        max_prompt_length=data.max_prompt_length,
        num_problems=data.num_problems,
        seed=data.shuffle_seed,
        system_prompt=system_prompt,
        chat_template_kwargs=options.get("chat_template_kwargs"),
        maths_answers="math_reward" in (options.get("reward_funcs") or ["math_reward"]),
        as_is=data.prompts_as_is,
    )


def _checkpoint_to_resume(wanted: bool | str | None, output_dir: str) -> str | None:
    from llm_ttpo.training.checkpoints import last_checkpoint

    latest = last_checkpoint(output_dir)
    if isinstance(wanted, str):
        return wanted
    if wanted and latest is not None:
        return str(latest)
    if (
        latest is not None
        or Path(output_dir, "config.json").exists()
        or Path(output_dir, "adapter_config.json").exists()
    ):
        remedy = "Add --resume_from_checkpoint to go on with it, or choose" if latest else "Choose"
        raise ValueError(f"{output_dir} holds an earlier run. {remedy} another output_dir.")
    return None


def _lora_config(arguments: dict[str, Any] | None) -> Any:
    from peft import LoraConfig

    if arguments is None:
        return None
    for name in arguments.keys() - pick(LoraConfig, arguments).keys():
        raise unknown_option(name, vars(LoraConfig()), "lora")
    arguments.setdefault("task_type", "CAUSAL_LM")
    return LoraConfig(**arguments)


def _results_folder(options: Options) -> Path:
    return Path(options.get("output_dir") or "", "results")


def _searcher_and_problems(options: Options, own: RunOptions, needs_answers: bool) -> tuple[Any, list[Any]]:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("This command runs in one process. For several GPUs, set vllm_tensor_parallel_size.")
    common, data = CommonOptions(**pick(CommonOptions, options)), DataOptions(**pick(DataOptions, options))
    check_count("budget", own.budget, 1)
    config = SearchConfig(**pick(SearchConfig, options))
    model = inputs.required(own.model or common.output_dir, "model", "a folder that training saved")
    if own.model is None and not Path(model).is_dir():  # it must not be taken for a name on the hub
        raise FileNotFoundError(f"{model} holds no model. Train first, or set `model`.")
    inputs.required(data.eval_data, "eval_data", "files or hub names")
    is_maths = "math_reward" in (common.reward_funcs or ["math_reward"])
    problems = inputs.eval_problems(data, needs_answers and not common.reward_funcs, is_maths)
    rewards = inputs.reward_functions(common.reward_funcs, common.answer_formats)
    extract = next((each.final_answer for each in rewards or () if isinstance(each, MathVerifier)), last_boxed)

    from llm_ttpo.search import Searcher

    searcher = Searcher(
        model,
        own.critic,
        reward_funcs=rewards,
        reward_weights=common.reward_weights,
        extract_answer=extract,
        **vars(config),
    )
    if inputs.system_prompt(data) is not None:
        searcher.system_prompt = None
    if not (searcher.models.tokenizer.chat_template or "chat_template" in (config.chat_template_kwargs or {})):
        rows = [system_prompts.in_place_of_built_in(problem, searcher.system_prompt) for problem in problems]
        problems = [{**row, "prompt": as_text(row["prompt"])} for row in rows]
    print(f"{searcher.models.name}: {len(problems):,} problems, {own.budget} rollouts each", file=sys.stderr)
    return searcher, problems


def _report(runs: Sequence[Results], folder: Path, name: str, budget: int, trees: list[int] | None) -> None:
    """Print the table, and write it with the scores, the plot, and the first run's answers and trees."""
    if budget == 0:
        raise ValueError("A run has not finished its first round. Run its command again to resume it.")
    folder.mkdir(parents=True, exist_ok=True)
    written = [folder / f"{name}-answers.jsonl", folder / f"{name}.html"]
    with written[0].open("w", encoding="utf-8") as file:
        for number, (problem, choice) in enumerate(zip(runs[0].problems, runs[0].choices(budget), strict=True)):
            print(json.dumps({"problem": number, "benchmark": problem.benchmark} | choice._asdict()), file=file)
    tree_html(runs[0], written[1], trees)
    if len(runs) == 1 and not is_scored(runs[0]):
        print("No table: there are no readable gold answers, or a value-guided search has not ended and been graded.")
    else:
        text, scores = table(*runs, budgets=[budget]), score(*runs, budgets=default_budgets(budget))
        print(text)
        written += [folder / f"{name}.md", folder / f"{name}.csv"]
        written[2].write_text(text + "\n", encoding="utf-8")
        save_scores(scores, written[3])
        try:
            plot(scores, folder / f"{name}.png")
            written.append(folder / f"{name}.png")
        except ModuleNotFoundError as error:
            print(f"No plot. {error}", file=sys.stderr)
    print(f"\nSaved in {folder}: {', '.join(path.name for path in written)}")
