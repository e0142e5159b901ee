"""The errors that zipfile raises for a damaged file, or a member that is missing or encrypted."""

from lzma import LZMAError
from zipfile import BadZipFile
from zlib import error as ZlibError

ZIP_FAULTS = (BadZipFile, ZlibError, LZMAError, KeyError, ValueError, EOFError, RuntimeError)
