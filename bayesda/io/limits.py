"""How large a file may be. docs/data.md has the time and memory that each limit stands for."""

from ..runtime.errors import InputError

TEXT_BYTES = 250 * 10**6
WORKBOOK_BYTES = 500 * 10**6
WORKBOOK_CELLS = 20 * 10**6
NETCDF_VALUES = 100 * 10**6


def _check(size: float, limit: float, what: str, opener: str) -> None:
    if size > limit:
        raise InputError(
            f"{what.format(size / 1e6)}, and the limit is {limit / 1e6:,.0f}. Cut it to the times and "
            f"columns that you need; or load those with {opener}, and pass the result to bayesda.read."
        )


def check_file(size: int) -> None:
    _check(size, TEXT_BYTES, "it holds {:,.0f} MB", "pandas")


def check_workbook(size: int) -> None:
    _check(size, WORKBOOK_BYTES, "it unpacks to {:,.0f} MB", "pandas.read_excel")


def check_cells(count: int) -> None:
    _check(count, WORKBOOK_CELLS, "the sheet spans over {:,.0f} million cells", "pandas.read_excel")


def check_netcdf(count: int) -> None:
    _check(count, NETCDF_VALUES, "it holds {:,.0f} million values", "xarray.open_dataset")
