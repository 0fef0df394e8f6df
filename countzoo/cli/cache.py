"""`countzoo cache`: where the programs are kept, and removing them."""

from countzoo.engine import cache
from countzoo.errors import InputError, reading


def show_cache(*, clear: bool) -> str:
    folder = cache.place()
    with reading(folder):
        sizes, risk = cache.sizes(folder), cache.why_unsafe(folder)
    contents = f"{len(sizes):,} file{'s' * (len(sizes) != 1)}, {sum(sizes.values()) / 1e6:,.1f} MB"
    if not clear:
        return f"{folder}\n{contents} of at most {cache.MOST_BYTES / 1e6:,.0f} MB.\n{risk}".rstrip()
    for path in sizes:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"Cannot remove {path}: {error.strerror}. Check the folder's owner.") from None
    return f"Removed {contents}, from {folder}."
