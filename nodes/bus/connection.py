from .setting_values import with_export_price

__all__ = ["with_export_price"]
