"""Models for use without tfhybrid. docs/export.md describes the formats."""

from tfhybrid.storage.export.formats import FORMATS, export_model

__all__ = ["FORMATS", "export_model"]
