"""Writes a clips.csv for some of the corpus's folders, with training rows alone."""

import csv
import os
from pathlib import Path

import click

from earmark.tables.text import read_table


@click.command()
@click.argument("corpus", type=Path)
@click.argument("output", type=Path)
@click.argument("folders", nargs=-1, required=True)
@click.option("--any-licence", is_flag=True, help="Also take the rows that may not ship.")
def main(corpus: Path, output: Path, folders: tuple[str, ...], any_licence: bool) -> None:
    rows = [
        {**row, "path": os.path.relpath(corpus.resolve() / row["path"], output.resolve())}
        for _, row in read_table(corpus / "clips.csv", ("path", "split", "may_ship"))
        if row["split"] == "train"
        and row["path"].split("/")[0] in folders
        and (any_licence or row["may_ship"] == "yes")
    ]
    output.mkdir(parents=True, exist_ok=True)
    with (output / "clips.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
