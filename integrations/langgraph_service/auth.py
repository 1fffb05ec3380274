"""Tells tenants apart by their API tokens, so that no caller can pick another's label."""

import hmac
import os

from langgraph_sdk import Auth

# TENANT_TOKENS holds name:token pairs, between commas.
TOKENS = dict(pair.split(":", 1) for pair in os.environ["TENANT_TOKENS"].split(","))
auth = Auth()


@auth.authenticate
async def tenant_of(authorization: str | None) -> str:
    given = (authorization or "").removeprefix("Bearer ").encode()
    for tenant, token in TOKENS.items():
        if hmac.compare_digest(given, token.encode()):
            return tenant
    raise Auth.exceptions.HTTPException(401, "Unknown token.")


@auth.on.threads
async def own_threads_only(ctx: Auth.types.AuthContext, value: dict) -> dict:
    owner = {"owner": ctx.user.identity}
    value.setdefault("metadata", {}).update(owner)
    return owner
