//! The `geolag` command.

#[cfg(not(feature = "python"))]
mod allocator {
    use std::alloc::{GlobalAlloc, Layout};
    use std::io::Write;
    use std::sync::Once;

    use mimalloc::MiMalloc;

    /// mimalloc, which reuses freed memory and asks for huge pages: a short run otherwise spends a third of its time on
    /// page faults. When memory runs out, the command ends with a message and status 1, where Rust would abort.
    struct Allocator;

    #[global_allocator]
    static ALLOCATOR: Allocator = Allocator;

    unsafe extern "C" {
        /// Unlike `exit`, it runs no handlers that other threads could still depend on.
        safe fn _exit(status: std::ffi::c_int) -> !;
    }

    #[inline]
    fn granted(memory: *mut u8) -> *mut u8 {
        if memory.is_null() { out_of_memory() } else { memory }
    }

    #[cold]
    fn out_of_memory() -> ! {
        // Several threads may run out at once.
        static SAID: Once = Once::new();
        SAID.call_once(|| {
            let message = b"error: out of memory; make the job smaller, or give geolag more memory\n";
            // There is nowhere left to report a failure to print.
            let _ = std::io::stderr().write_all(message);
        });
        _exit(1)
    }

    // SAFETY: every call goes to mimalloc as it came, and none unwinds.
    unsafe impl GlobalAlloc for Allocator {
        #[inline]
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            granted(unsafe { MiMalloc.alloc(layout) })
        }

        #[inline]
        unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
            granted(unsafe { MiMalloc.alloc_zeroed(layout) })
        }

        #[inline]
        unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
            granted(unsafe { MiMalloc.realloc(memory, layout, size) })
        }

        #[inline]
        unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
            unsafe { MiMalloc.dealloc(memory, layout) }
        }
    }
}

fn main() -> std::process::ExitCode {
    geolag::cli::run(std::env::args_os()).into()
}
