# Compiled from native/; native/native.h declares what `lib` holds.
from typing import Any

ffi: Any
lib: Any
