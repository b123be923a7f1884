"""Models for use without tfhybrid. docs/export.md describes the formats."""

from tfhybrid.exporting.formats import FORMATS, export_model

__all__ = ["FORMATS", "export_model"]
