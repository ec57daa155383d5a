"""The flags that stand for the arguments of ``ingest``."""

from ntsdr_scale.cli.flags import flag_table

INGEST_FLAGS = flag_table(
    ("--labels TABLE", "A CSV, TSV or xlsx table, or an array file with a label for each sample in order."),
    ("--label-column NAME", "Column, variable or metadata field with the label. Several, with commas, for numbers."),
    ("--id-column NAME", "Column with the file names."),
    ("--group-column NAME", "Column with the subject or session. A group is never split when scoring."),
    ("--resize HxW", "Resize every image, as in 64x48."),
    ("--gray", "Store colour pictures as grey."),
    ("--append", "Add to the store, if it exists."),
    ("--skip-bad", "List and leave out what is unreadable, odd-sized, not finite or unlabelled."),
    ("--response classes|continuous", "Take the label as classes or as a number, whatever it looks like."),
    ("--label-from files|folders|none", "Where labels come from without --labels."),
    ("--label-level N", "Depth, from 1, of the sub-folders that name classes.", int),
    ("--group-level N", "Depth, from 1, of the sub-folders that name groups.", int),
    ("--sheet NAME", "The workbook's sheet."),
    ("--encoding NAME", "The table's code page, as in cp1252."),
    ("--decimal .|,", "The table's decimal mark."),
    ("--pattern GLOB", "Read only the files that fit, as in '*.png'."),
    ("--background white|black", "Colour behind transparent pixels; white by default."),
    ("--max-pixels N", "Refuse a larger image before decoding it; 80 million by default.", int),
    ("--variable NAME", "The array of samples, in a file that holds several."),
    ("--sample-axis N", "The axis that counts samples, from 0; -1 is the last.", int),
    ("--tmin SECONDS", "Start of a sample, from its event; -0.2 for continuous recordings.", float),
    ("--tmax SECONDS", "End of a sample, from its event; 0.5 for continuous recordings.", float),
    ("--events NAMES", "Events to keep, with commas."),
    ("--epoch-length SECONDS", "Cut recordings into pieces of this length, whatever their events.", float),
    ("--channels NAMES", "Names or types of the channels to keep, with commas."),
    ("--drop-channels NAMES", "Names or types of the channels to leave out, with commas."),
    ("--fill-nan X", "Value that replaces NaN and infinity.", float),
    ("--id-prefix TEXT", "Put before each id, to tell apart batches with the same file names."),
)
