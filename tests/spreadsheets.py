"""Text tables and workbooks, read by other code than ours."""

import csv
import zipfile

from lxml import etree


def dict_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def sheets_of(path):
    """The rows of each sheet, straight from the workbook's XML."""

    def value(cell):
        text = "".join(cell.itertext())
        return {"inlineStr": str, "b": lambda flag: flag == "1", None: float}[cell.get("t")](text)

    with zipfile.ZipFile(path) as archive:
        names = [sheet.get("name") for sheet in etree.fromstring(archive.read("xl/workbook.xml")).iter("{*}sheet")]
        trees = [etree.fromstring(archive.read(f"xl/worksheets/sheet{at + 1}.xml")) for at in range(len(names))]
    return {
        name: [{cell.get("r").rstrip("0123456789"): value(cell) for cell in row} for row in tree.iter("{*}row")]
        for name, tree in zip(names, trees, strict=True)
    }


def records_of(sheet):
    header, *rows = sheet
    return [{name: row.get(column) for column, name in header.items()} for row in rows]
