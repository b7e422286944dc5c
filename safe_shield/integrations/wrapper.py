"""Env specs written by version 0.1 name `safe_shield.integrations.wrapper:SafeShieldWrapper`."""

from safe_shield.wrappers.single import SafeShieldWrapper

__all__ = ["SafeShieldWrapper"]
