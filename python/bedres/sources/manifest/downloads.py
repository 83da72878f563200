"""Downloads a file into the cache. No message repeats its address, which may hold a login."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.runtime.console import log

_RETRIES = 3


def download(url: str, sha256: str, name: str, where: str, folder: str) -> Path:
    """Return the file from a `folder` of the cache, downloading it first if need be."""
    import pooch

    cache = Path(pooch.os_cache("bedres")) / folder
    pooch.get_logger().setLevel("WARNING")
    if is_new := not (cache / name).exists():
        log.info("Downloading %s to %s", name, cache)
    replies: list[Any] = []

    def check(reply: Any, **_: object) -> None:
        """End at once on an answer that asking again would not change."""
        replies.append(reply)
        status, is_page = reply.status_code, "html" in reply.headers.get("Content-Type", "")
        if status in (401, 403) or (status == 200 and is_page):
            raise failure(
                f"status {status}",
                "The server seems to want you to log in, as NSIDC does with an Earthdata login. "
                "Put the login in ~/.netrc",
            )
        if 400 <= status < 500 and status not in (408, 429):
            raise failure(f"status {status}", "Check url")

    def failure(cause: str, remedy: str) -> BedresError:
        return BedresError(
            f"{where} {name} could not be downloaded ({cause}). {remedy}, or fetch it yourself and "
            "put it under $BEDRES_DATA."
        )

    files = pooch.Pooch(cache, "", {name: sha256}, {name: url}, retry_if_failed=_RETRIES)
    try:
        path = Path(files.fetch(name, downloader=pooch.HTTPDownloader(hooks={"response": check})))
    except (OSError, ValueError) as error:
        if "SHA256" in str(error):
            raise failure("its sha256 is not the manifest's", "Check url and sha256") from None
        cause = getattr(error, "strerror", None) or type(error).__name__
        remedy = f"It was tried {_RETRIES + 1} times. Check the network and run again"
        raise failure(cause, remedy) from None
    finally:
        for reply in replies:
            reply.close()  # pooch leaves the connection open after an error.
    if is_new:
        # pooch makes a private file. This one is as open as its folder, so a group can share it.
        path.chmod(cache.stat().st_mode & 0o666)
    return path
