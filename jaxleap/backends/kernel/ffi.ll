; What XLA calls, on a CPU or a GPU. `@execute` is in `handler.ll` or `launcher.ll`. The types are
; those of xla/ffi/api/c_api.h in jaxlib, version 0.3, which later versions accept.

%List = type { i64, ptr, i64, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %List, ptr, ptr }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }

define ptr @handler(ptr %frame_at) nounwind {
  %frame = load %Frame, ptr %frame_at
  %extension = extractvalue %Frame %frame, 1
  %is_extended = icmp ne ptr %extension, null
  br i1 %is_extended, label %extended, label %start

; Type 1 asks for the version. A later XLA may pass other types with a call that must run.
extended:
  %type_at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type_at
  %asks_version = icmp eq i32 %type, 1
  br i1 %asks_version, label %version, label %start

version:
  %metadata_at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata_at
  %version_at = getelementptr i8, ptr %metadata, i64 24
  store { i32, i32 } { i32 0, i32 3 }, ptr %version_at
  ret ptr null

start:
  %error = call ptr @execute(ptr %frame_at)
  ret ptr %error
}

; The address of a buffer in a list, and its length along an axis, or 0 for a scalar.
define internal { ptr, i64 } @buffer(ptr %list, i64 %i, i64 %axis) nounwind {
  %entry = getelementptr ptr, ptr %list, i64 %i
  %buffer_at = load ptr, ptr %entry
  %buffer = load %Buffer, ptr %buffer_at
  %data = extractvalue %Buffer %buffer, 3
  %rank = extractvalue %Buffer %buffer, 4
  %scalar = insertvalue { ptr, i64 } zeroinitializer, ptr %data, 0
  %has_axis = icmp ult i64 %axis, %rank
  br i1 %has_axis, label %array, label %no_axis

array:
  %shape = extractvalue %Buffer %buffer, 5
  %length_at = getelementptr i64, ptr %shape, i64 %axis
  %length = load i64, ptr %length_at
  %both = insertvalue { ptr, i64 } %scalar, i64 %length, 1
  ret { ptr, i64 } %both

no_axis:
  ret { ptr, i64 } %scalar
}
