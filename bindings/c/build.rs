fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The Makefile names the same soname.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libforkfs.so.0");
    // Threads keep destructors that point into the library, so `dlclose` must leave it mapped.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
