"""The largest input that the agent takes. Input beyond a limit is refused and counted."""

MESSAGE_BYTES = 8 * 2**20  # also for a line, and for a JSON document that spans lines
JSON_DEPTH = 32
CSV_COLUMNS = 4096
BLOCK_READINGS = 400_000  # in the watched blocks of one trace
LABEL_LENGTH = 200  # of a cycle id, a recipe or a machine's name
SENSORS = 256
SAMPLES = 10_000  # in a cycle, after resampling
CYCLE_READINGS = 200_000
OPEN_CYCLES = 64
OPEN_BYTES = 64 * 2**20  # in one machine's open cycles, at 8 bytes a value
TEXT_LINE = 4096  # characters in a line of format "text"
UNPACKED_BYTES = 128 * 2**20  # all that one packed file holds
WORKBOOK_BYTES = 32 * 2**20  # the XML in an Excel file, which is far slower to read
PACKED_MEMBERS = 10_000
