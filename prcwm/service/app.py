"""The service's routes."""

from importlib.resources import files
from typing import Any

import jinja2
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel

from prcwm.service.intake import IMAGE_BODY, Intake
from prcwm.service.manifests import Manifests
from prcwm.service.middleware import Lingering, SafeHeaders
from prcwm.service.policy import MIB, Policy, Refusal
from prcwm.service.pool import Pool
from prcwm.service.results import DetectorDescription, SignedResult, result_of
from prcwm.service.signatures import Signatures
from prcwm.service.soft_binding import soft_binding_routes
from prcwm.version import __version__

_PAGE = files("prcwm.service") / "page"
_MOST_RESULT_BYTES = 4 * MIB  # one that reveals the longest prompt stays below it
_RESULT_BODY = {  # for OpenAPI. FastAPI would read a declared body whole, however large
    "requestBody": {
        "required": True,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/SignedResult"}}},
    }
}


class Problem(BaseModel):
    detail: str


class Verification(BaseModel):
    valid: bool
    result: dict[str, Any] | None  # as it was signed


def build_app(
    pool: Pool,
    manifests: Manifests,
    signatures: Signatures,
    detector: DetectorDescription,
    policy: Policy,
) -> FastAPI:
    app = FastAPI(
        title="prcwm detector",
        version=__version__,
        description="Says whether a picture carries this provider's watermark. It keeps no upload.",
        docs_url=None,  # these two pages would load scripts from other sites
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # no request is recorded
        responses=_refusals(policy),
        exception_handlers={Refusal: _refused, RequestValidationError: _malformed},
    )
    app.add_middleware(SafeHeaders)
    app.add_middleware(Lingering)
    intake = Intake(pool, policy)

    @app.post("/detect", response_model=SignedResult, openapi_extra=IMAGE_BODY)
    async def detect(request: Request) -> Response:
        """Whether the picture carries the watermark, and what its file declares."""
        await intake.admit(request)
        finding = await intake.examine(request)
        result = result_of(finding, manifests, detector, policy.reveal)
        return JSONResponse(signatures.signed(result))

    @app.post("/verify", openapi_extra=_RESULT_BODY)
    async def verify(request: Request) -> Verification:
        """Whether a result is one that this provider signed, and is unchanged."""
        await intake.admit(request)
        result = signatures.verified(await intake.body(request, _MOST_RESULT_BYTES))
        return Verification(valid=result is not None, result=result)

    @app.get("/.well-known/jwks.json")
    async def public_keys() -> dict[str, Any]:
        """The keys with which any JWT library verifies a result's `signature`."""
        return signatures.key_set()

    @app.head("/health", include_in_schema=False)
    @app.get("/health")
    async def health() -> dict[str, str]:
        """It fails only when no worker can be loaded, and not when all are busy."""
        if not pool.is_healthy:
            raise Refusal(503, "No worker can be loaded.")
        return {"status": "ok"}

    app.include_router(soft_binding_routes(intake, manifests))
    _add_page(app, policy)
    return app


def _add_page(app: FastAPI, policy: Policy) -> None:
    template = jinja2.Template((_PAGE / "index.html").read_text("utf-8"), autoescape=True)
    html = template.render(policy=policy)
    script = (_PAGE / "page.js").read_bytes()
    style = (_PAGE / "page.css").read_bytes()

    @app.head("/", include_in_schema=False)
    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return HTMLResponse(html)

    @app.get("/page.js", include_in_schema=False)
    async def page_script() -> Response:
        return Response(script, media_type="text/javascript")

    @app.get("/page.css", include_in_schema=False)
    async def page_style() -> Response:
        return Response(style, media_type="text/css")


def _refusals(policy: Policy) -> dict[int | str, dict[str, Any]]:
    """For OpenAPI, which so states the limits."""
    meanings = {
        400: "The file is empty or damaged, or the query is malformed.",
        408: f"The body took over {policy.upload_seconds:g} s to arrive.",
        413: f"Over {policy.max_mib} MiB, or over {policy.max_megapixels} megapixels.",
        415: "The body is not an image of a format that is read.",
        422: f"The file stopped its decoder, or took over {policy.deadline:g} s.",
        429: f"Over {policy.rate} requests a minute from one address. See Retry-After.",
        503: f"{policy.queue} pictures are waiting, or this one waited for {policy.wait:g} s.",
    }
    return {status: {"model": Problem, "description": text} for status, text in meanings.items()}


async def _refused(request: Request, refusal: Refusal) -> Response:
    headers = {"Retry-After": str(refusal.retry_after)} if refusal.retry_after else None
    return JSONResponse({"detail": refusal.detail}, refusal.status, headers)


async def _malformed(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    return await _refused(request, Refusal(400, f"{first['loc'][-1]}: {first['msg']}."))
