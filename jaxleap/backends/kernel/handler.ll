; Runs a kernel for XLA, on the threads of its pool. `@run` is the kernel's own entry.
;
; The operands are the kernel's arguments. The first result holds a %Job, and the second is scratch
; memory with a row for each thread. The other results are the tables, in their operands' memory.
; This follows `ffi.ll`.

%Api = type { [8 x ptr], ptr, [8 x ptr], ptr, ptr, ptr, ptr }
%Call = type { i64, ptr, ptr, ptr, ptr }
; Threads started and unfinished, the API, a future, scratch memory and its row's length, buffers.
%Job = type { i64, i64, ptr, ptr, ptr, i64, [0 x { ptr, i64 }] }

define internal ptr @execute(ptr %frame_at) nounwind {
start:
  %call = alloca %Call
  %frame = load %Frame, ptr %frame_at
  %api_at = extractvalue %Frame %frame, 2
  %api = load %Api, ptr %api_at
  %operands = extractvalue %Frame %frame, 5, 4
  %operand_count = extractvalue %Frame %frame, 5, 2
  %results = extractvalue %Frame %frame, 6, 4
  %job_buffer = call { ptr, i64 } @buffer(ptr %results, i64 0, i64 0)
  %job = extractvalue { ptr, i64 } %job_buffer, 0
  %rows = call { ptr, i64 } @buffer(ptr %results, i64 1, i64 0)
  %threads = extractvalue { ptr, i64 } %rows, 1
  %scratch = call { ptr, i64 } @buffer(ptr %results, i64 1, i64 1)
  %scratch_at = getelementptr %Job, ptr %job, i64 0, i32 4
  %job.1 = insertvalue { i64, i64, ptr, ptr } zeroinitializer, i64 %threads, 1
  %job.2 = insertvalue { i64, i64, ptr, ptr } %job.1, ptr %api_at, 2
  store { i64, i64, ptr, ptr } %job.2, ptr %job
  store { ptr, i64 } %scratch, ptr %scratch_at
  br label %list

list:
  %i = phi i64 [0, %start], [%next_i, %list]
  %operand = call { ptr, i64 } @buffer(ptr %operands, i64 %i, i64 0)
  %entry = getelementptr %Job, ptr %job, i64 0, i32 6, i64 %i
  store { ptr, i64 } %operand, ptr %entry
  %next_i = add i64 %i, 1
  %is_listed = icmp eq i64 %next_i, %operand_count
  br i1 %is_listed, label %listed, label %list

listed:
  %is_alone = icmp eq i64 %threads, 1
  br i1 %is_alone, label %join, label %promise

; XLA waits on a future, which the last thread to finish fulfils. So no thread waits for another.
promise:
  %subject_at = getelementptr %Call, ptr %call, i64 0, i32 2
  store %Call { i64 24, ptr null, ptr null, ptr null, ptr null }, ptr %call
  %create_future = extractvalue %Api %api, 5
  call ptr %create_future(ptr %call)
  %future = load ptr, ptr %subject_at
  %job_future = getelementptr %Job, ptr %job, i64 0, i32 3
  %frame_future = getelementptr %Frame, ptr %frame_at, i64 0, i32 9
  store ptr %future, ptr %job_future
  store ptr %future, ptr %frame_future
  %context = extractvalue %Frame %frame, 3
  %task.1 = insertvalue %Call { i64 40, ptr null, ptr null, ptr @work, ptr null }, ptr %context, 2
  %task = insertvalue %Call %task.1, ptr %job, 4
  br label %share

share:
  %started = phi i64 [1, %promise], [%next_started, %shared]
  store %Call %task, ptr %call
  %schedule = extractvalue %Api %api, 3
  %error = call ptr %schedule(ptr %call)
  %has_pool = icmp eq ptr %error, null
  br i1 %has_pool, label %shared, label %stand_in

stand_in:
  store ptr %error, ptr %subject_at
  %destroy_error = extractvalue %Api %api, 1
  call void %destroy_error(ptr %call)
  call void @work(ptr %job)
  br label %shared

shared:
  %next_started = add i64 %started, 1
  %is_shared = icmp eq i64 %next_started, %threads
  br i1 %is_shared, label %join, label %share

join:
  call void @work(ptr %job)
  ret ptr null
}

define internal void @work(ptr %job_at) nounwind {
  %call = alloca %Call
  %number = atomicrmw add ptr %job_at, i64 1 seq_cst
  %fixed_at = getelementptr %Job, ptr %job_at, i64 0, i32 2
  %fixed = load { ptr, ptr, ptr, i64 }, ptr %fixed_at
  %api_at = extractvalue { ptr, ptr, ptr, i64 } %fixed, 0
  %future = extractvalue { ptr, ptr, ptr, i64 } %fixed, 1
  %all_scratch = extractvalue { ptr, ptr, ptr, i64 } %fixed, 2
  %row_length = extractvalue { ptr, ptr, ptr, i64 } %fixed, 3
  %offset = mul i64 %number, %row_length
  %scratch = getelementptr i8, ptr %all_scratch, i64 %offset
  %buffers = getelementptr %Job, ptr %job_at, i64 0, i32 6
  call void @run(ptr %scratch, ptr %buffers)
  %unfinished_at = getelementptr %Job, ptr %job_at, i64 0, i32 1
  %unfinished = atomicrmw sub ptr %unfinished_at, i64 1 seq_cst
  %is_last = icmp eq i64 %unfinished, 1
  %is_awaited = icmp ne ptr %future, null
  %must_tell = and i1 %is_last, %is_awaited
  br i1 %must_tell, label %tell, label %end

tell:
  %done = insertvalue %Call { i64 24, ptr null, ptr null, ptr null, ptr null }, ptr %future, 2
  store %Call %done, ptr %call
  %set_available_at = getelementptr %Api, ptr %api_at, i64 0, i32 6
  %set_available = load ptr, ptr %set_available_at
  call ptr %set_available(ptr %call)
  br label %end

end:
  ret void
}
