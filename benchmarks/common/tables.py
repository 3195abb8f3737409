"""Print results as the Markdown tables of the docs."""


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{x:.2f}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
