"""An async FastAPI endpoint: concurrent requests for one price share one slow look-up.

Run this file to see it, or serve it: uvicorn examples.fastapi_endpoint:app
"""

import asyncio

import httpx
from fastapi import FastAPI

from wcache import WeightedPredictiveCache, cached

app = FastAPI()


@app.get("/prices/{product}")
@cached(WeightedPredictiveCache(10_000, ttl=60), refresh_ahead=10)
async def price(product: str) -> dict[str, str | int]:
    await asyncio.sleep(0.1)  # stands for a slow service
    return {"product": product, "cents": 100 * len(product)}


async def main() -> None:
    transport = httpx.ASGITransport(app)
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        responses = await asyncio.gather(*(client.get("/prices/tea") for _ in range(20)))
    print(responses[0].json(), price.cache_info())
    assert price.cache_info()[:2] == (19, 1)


if __name__ == "__main__":
    asyncio.run(main())
