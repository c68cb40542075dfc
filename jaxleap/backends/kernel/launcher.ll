; Launches a GPU's kernel for XLA, on its stream, and doesn't wait. `cuda.py` fills in each $name.
;
; The operands are the kernel's arguments. The first result is scratch memory with a row for each
; warp. The other results are the tables, in their operands' memory. This follows `ffi.ll`.

%Api = type { [6 x ptr], ptr, [3 x ptr], ptr }
%StreamQuery = type { i64, ptr, ptr, ptr }
%NewError = type { i64, ptr, ptr, i32 }

@failure = private constant [83 x i8] c"jaxleap could not launch its GPU kernel: CUDA error %d. Pass backend='xla' to run.\00"

declare i32 @snprintf(ptr, i64, ptr, ...)

define internal ptr @execute(ptr %frame_at) nounwind {
start:
  %query = alloca %StreamQuery
  %buffers = alloca [$arguments x { ptr, i64 }]
  %scratch_at = alloca { ptr, i64 }
  %parameters = alloca { ptr, ptr }
  %message = alloca [128 x i8]
  %new_error = alloca %NewError
  %frame = load %Frame, ptr %frame_at
  %api_at = extractvalue %Frame %frame, 2
  %api = load %Api, ptr %api_at
  %context = extractvalue %Frame %frame, 3
  %operands = extractvalue %Frame %frame, 5, 4
  %asked = insertvalue %StreamQuery { i64 32, ptr null, ptr null, ptr null }, ptr %context, 2
  store %StreamQuery %asked, ptr %query
  %get_stream = extractvalue %Api %api, 3
  %error = call ptr %get_stream(ptr %query)
  %has_stream = icmp eq ptr %error, null
  br i1 %has_stream, label %list, label %end

list:
  %i = phi i64 [0, %start], [%next_i, %list]
  %operand = call { ptr, i64 } @buffer(ptr %operands, i64 %i, i64 0)
  %entry = getelementptr { ptr, i64 }, ptr %buffers, i64 %i
  store { ptr, i64 } %operand, ptr %entry
  %next_i = add i64 %i, 1
  %is_listed = icmp eq i64 %next_i, $arguments
  br i1 %is_listed, label %launch, label %list

launch:
  %results = extractvalue %Frame %frame, 6, 4
  %scratch = call { ptr, i64 } @buffer(ptr %results, i64 0, i64 0)
  store { ptr, i64 } %scratch, ptr %scratch_at
  %rows = extractvalue { ptr, i64 } %scratch, 1
  %warps = trunc i64 %rows to i32
  %parameters.1 = insertvalue { ptr, ptr } poison, ptr %scratch_at, 0
  %parameters.2 = insertvalue { ptr, ptr } %parameters.1, ptr %buffers, 1
  store { ptr, ptr } %parameters.2, ptr %parameters
  %stream_at = getelementptr %StreamQuery, ptr %query, i64 0, i32 3
  %stream = load ptr, ptr %stream_at
  %cuLaunchKernel = inttoptr i64 $cuLaunchKernel to ptr
  %kernel = inttoptr i64 $kernel to ptr
  ; The sizes of the grid and of a block, and the bytes of shared memory, come before the stream.
  %status = call i32 %cuLaunchKernel(ptr %kernel, i32 %warps, i32 1, i32 1, i32 32, i32 1, i32 1, i32 0, ptr %stream, ptr %parameters, ptr null)
  %is_launched = icmp eq i32 %status, 0
  br i1 %is_launched, label %end, label %fail

fail:
  call i32 (ptr, i64, ptr, ...) @snprintf(ptr %message, i64 128, ptr @failure, i32 %status)
  ; 13 is XLA's code for an internal error.
  %described = insertvalue %NewError { i64 28, ptr null, ptr null, i32 13 }, ptr %message, 2
  store %NewError %described, ptr %new_error
  %create_error = extractvalue %Api %api, 1
  %failure = call ptr %create_error(ptr %new_error)
  ret ptr %failure

end:
  ret ptr %error
}
