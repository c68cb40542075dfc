"""A digest of jaxleap's own source, which the key of each stored program includes."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    digest = hashlib.sha256()
    package = Path(__file__).parent
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.ll")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# An upgrade may replace the files while this process still runs the code that it imported.
DIGEST_AT_IMPORT = source_digest()
