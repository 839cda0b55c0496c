"""Limits on what is read. They lie well above real use, and bound a worker's memory."""

MAX_PIXELS = 250_000_000  # a 200-megapixel phone photo passes
MAX_IMAGE_BYTES = 512 * 2**20  # a file is read whole
MAX_PROMPT_CHARS = 100_000  # CLIP reads about 300
MAX_RECORD_CHARS = 16 * 2**20  # one line, CSV record or JSON value, with all its columns
MAX_WORKBOOK_TEXT_BYTES = 256 * 2**20  # an xlsx file's shared strings, which are held in memory
MAX_WINDOW_BYTES = 128 * 2**20  # of xz or Zstandard: `xz -9` takes half of it
MAX_ARROW_BATCH_BYTES = 2**30  # a record batch is read whole
USUAL_FRAMES = 4  # that are searched of an animation; each costs as much as an image
