"""A stand-in for what a node pack meets in ComfyUI 0.3.64: folders, a queue, a model and samplers.

Only the names and the behaviour are ComfyUI's. The model is the ideal denoiser for white data, so
a finished latent is the very mix of draws that a reader would have to find.
"""

import copy
import importlib.util
import sys
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import torch

PACK = Path(__file__).parents[2] / "comfyui_prcwm"
LATENT_SCALE = 0.18215  # between the latents that nodes exchange and those that samplers see


class Folders:
    """ComfyUI's module `folder_paths`."""

    def __init__(self, models_dir):
        self.models_dir = str(models_dir)
        self.paths = {}

    def add_model_folder_path(self, kind, path):
        self.paths[kind] = Path(path)

    def get_filename_list(self, kind):
        folder = self.paths[kind]
        return sorted(str(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file())

    def get_full_path(self, kind, name):
        return str(self.paths[kind] / name)


@dataclass
class Schedule:
    """ComfyUI's `model_sampling`."""

    is_flow: bool

    def signal(self, sigma):
        return 1 - sigma if self.is_flow else 1.0

    def noise_scaling(self, sigma, noise, latent_image):
        return self.signal(sigma) * latent_image + sigma * noise

    def sigmas(self, steps):
        levels = torch.linspace(1, 0, steps + 1)
        return levels if self.is_flow else 14.6 * levels**3


@dataclass
class Model:
    """ComfyUI's `ModelPatcher`, and the network in it."""

    latent_format: object
    model_sampling: Schedule
    wrappers: dict = field(default_factory=dict)

    def clone(self):
        return replace(self, wrappers=dict(self.wrappers))

    def get_wrappers(self, kind, name):
        return self.wrappers.get((kind, name), [])

    def add_wrapper_with_key(self, kind, name, wrapper):
        self.wrappers[kind, name] = [*self.get_wrappers(kind, name), wrapper]


@dataclass
class Guider:
    inner_model: Model

    def __call__(self, x, sigma, model_options, seed):
        signal = self.inner_model.model_sampling.signal(sigma)
        denoised = signal * x / (signal**2 + sigma**2)
        for hook in model_options.get("sampler_post_cfg_function", []):
            denoised = hook({"denoised": denoised, "uncond_denoised": denoised})
        return denoised


def step(model, x, sigma, sigma_next, extra_args, noise=None):
    """One first-order step. With `noise`, that replaces some of the noise which is in `x`."""
    signal = model.inner_model.model_sampling.signal
    image = model(x, sigma, **extra_args)
    old_noise = (x - signal(sigma) * image) / sigma
    if noise is None:
        return signal(sigma_next) * image + sigma_next * old_noise
    kept = sigma_next * signal(sigma) / (sigma * signal(sigma_next))
    return signal(sigma_next) * image + sigma_next * (
        kept * old_noise + (1 - kept**2) ** 0.5 * noise
    )


def sample_euler(model, x, sigmas, extra_args):
    for sigma, sigma_next in pairwise(sigmas):
        x = step(model, x, sigma, sigma_next, extra_args)
    return x


def sample_ancestral(model, x, sigmas, extra_args, noise_sampler=None):
    for sigma, sigma_next in pairwise(sigmas):
        noise = noise_sampler(sigma, sigma_next) if noise_sampler else torch.randn_like(x)
        x = step(model, x, sigma, sigma_next, extra_args, noise)
    return x


def sample_brownian(model, x, sigmas, extra_args, noise_sampler=None):
    """As dpmpp_sde, it asks for the noise of half a step, and then of the whole step."""
    for sigma, sigma_next in pairwise(sigmas):
        half = noise_sampler(sigma, (sigma + sigma_next) / 2)
        whole = noise_sampler(sigma, sigma_next)
        # On a Brownian path this is the second half's noise, whose variance is 1 as well.
        x = step(model, x, sigma, sigma_next, extra_args, 2**0.5 * whole - half)
    return x


def sample_cfg_pp(model, x, sigmas, extra_args):
    """It needs the unconditional prediction, which a hook catches."""
    caught = []

    def catch(predictions):
        caught.append(predictions["uncond_denoised"])
        return predictions["denoised"]

    def unconditional(x, sigma, seed, **_):
        model(x, sigma, model_options={"sampler_post_cfg_function": [catch]}, seed=seed)
        return caught.pop()

    unconditional.inner_model = model.inner_model
    return sample_euler(unconditional, x, sigmas, extra_args)


@dataclass
class Sampler:
    sampler_function: object
    extra_options: dict = field(default_factory=dict)

    def sample(self, guider, sigmas, extra_args, callback, noise, latent_image, mask, quiet):
        schedule = guider.inner_model.model_sampling
        x = schedule.noise_scaling(sigmas[0], noise, latent_image)
        x = self.sampler_function(guider, x, sigmas, extra_args, **self.extra_options)
        return x / schedule.signal(sigmas[-1])


@dataclass
class Executor:
    """Calls the wrappers in turn, and the sampler last."""

    class_obj: Sampler
    wrappers: list

    def __call__(self, *arguments):
        if not self.wrappers:
            return self.class_obj.sample(*arguments)
        return self.wrappers[0](Executor(self.class_obj, self.wrappers[1:]), *arguments)


class Loader:
    FUNCTION = "load"

    def load(self, latent_format="SD15", is_flow=False):
        return [Model(type(latent_format, (), {})(), Schedule(is_flow))]


class Merge:
    FUNCTION = "merge"

    def merge(self, model1, model2):
        return [model1.clone()]


class Lora:
    FUNCTION = "patch"

    def patch(self, model):
        return [model.clone()]


class EmptyLatent:
    FUNCTION = "make"

    def make(self, shape=(1, 4, 32, 32), **fields):
        return [{"samples": torch.zeros(shape), **fields}]


class KSampler:
    """With the inputs of KSamplerAdvanced too. `sampler_name` is a `Sampler`, or its function."""

    FUNCTION = "sample"
    STEPS = 20

    def sample(
        self,
        model,
        latent_image,
        sampler_name=sample_euler,
        seed=0,
        start=0,
        end=STEPS,
        noise_scale=1.0,
    ):
        latents = latent_image["samples"]
        indices = latent_image.get("batch_index", range(len(latents)))
        generator = torch.Generator().manual_seed(seed)
        drawn = [
            torch.randn(latents.shape[1:], generator=generator) for _ in range(max(indices) + 1)
        ]
        noise = noise_scale * torch.stack([drawn[index] for index in indices])

        sampler = sampler_name if isinstance(sampler_name, Sampler) else Sampler(sampler_name)
        wrappers = [
            wrapper
            for (kind, _), named in model.wrappers.items()
            if kind == "sampler_sample"
            for wrapper in named
        ]
        samples = Executor(sampler, wrappers)(
            Guider(model),
            model.model_sampling.sigmas(self.STEPS)[start : end + 1],
            {"model_options": {}, "seed": seed},
            None,
            noise,
            latents * LATENT_SCALE,
            latent_image.get("noise_mask"),
            True,
        )
        return [latent_image | {"samples": samples / LATENT_SCALE}]


class ComfyUI:
    """Loads the pack as a custom node, and runs workflows with ComfyUI's kind of cache."""

    def __init__(self, models_dir, monkeypatch):
        self.context = SimpleNamespace(prompt_id=0)
        self.cache = {}
        self.last_prompt = None  # what SaveImage would write into a PNG
        self.ui = {}
        wrapper_kinds = SimpleNamespace(SAMPLER_SAMPLE="sampler_sample")
        modules = {
            "folder_paths": Folders(models_dir),
            "comfy.patcher_extension": SimpleNamespace(WrappersMP=wrapper_kinds),
            "comfy_execution.utils": SimpleNamespace(get_executing_context=lambda: self.context),
        }
        for name, module in modules.items():
            monkeypatch.setitem(sys.modules, name, module)

        name = str(models_dir).replace(".", "_")  # ComfyUI too names the package after a path
        spec = importlib.util.spec_from_file_location(name, PACK / "__init__.py")
        self.pack = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, self.pack)
        spec.loader.exec_module(self.pack)
        own = {kind.__name__: kind for kind in (Loader, Merge, Lora, EmptyLatent, KSampler)}
        self.nodes = own | self.pack.NODE_CLASS_MAPPINGS

    def queue(self, prompt):
        """Each node's outputs. The nodes are in the order of their execution."""
        self.context = SimpleNamespace(prompt_id=self.context.prompt_id + 1)
        self.last_prompt = prompt = copy.deepcopy(prompt)
        outputs, signatures = {}, {}
        for node_id, node in prompt.items():
            kind = self.nodes[node["class_type"]]
            links = {name: value for name, value in node["inputs"].items() if type(value) is list}
            if hasattr(kind, "IS_CHANGED") and "is_changed" not in node:
                node["is_changed"] = [kind.IS_CHANGED(**node["inputs"] | dict.fromkeys(links))]
            upstream = [signatures[source] for source, _ in links.values()]
            signature = (kind, repr(node["inputs"]), *node.get("is_changed", []), *upstream)
            if signature not in self.cache:
                linked = {name: outputs[source][slot] for name, (source, slot) in links.items()}
                self.cache[signature] = self._execute(kind, node_id, node["inputs"] | linked)
            signatures[node_id] = signature
            outputs[node_id] = self.cache[signature]
        return outputs

    def _execute(self, kind, node_id, inputs):
        if hasattr(kind, "INPUT_TYPES"):
            known = {"PROMPT": self.last_prompt, "UNIQUE_ID": node_id}
            inputs |= {name: known[what] for name, what in kind.INPUT_TYPES()["hidden"].items()}
        with torch.inference_mode():
            result = getattr(kind(), kind.FUNCTION)(**inputs)
        if isinstance(result, dict):
            self.ui[node_id] = result["ui"]
            return result["result"]
        return result
