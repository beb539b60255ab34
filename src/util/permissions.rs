//! Gives a file the permissions of the one that it replaces, and never wider ones.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
use rustix::io::Errno;

const ACL: &str = "system.posix_acl_access";
/// Linux's limit on the value of an extended attribute.
const MAX_ACL_BYTES: usize = 64 << 10;

/// Copies the group, the mode, the ACL and the owner, as far as the caller may set them. `new` must
/// be private to the caller until then.
pub fn copy(old: &File, new: &File) -> io::Result<()> {
    let metadata = old.metadata()?;
    let mode = metadata.mode() & 0o777;
    let acl = acl_of(old)?;
    // The new file may have inherited its folder's default ACL.
    if acl_of(new)?.is_some() {
        fremovexattr(new, ACL)?;
    }
    let has_group =
        new.metadata()?.gid() == metadata.gid() || fchown(new, None, Some(metadata.gid())).is_ok();
    let set_acl = |acl: &[u8]| fsetxattr(new, ACL, acl, XattrFlags::empty());
    let new_mode = match acl {
        None if has_group => mode,
        // The old group's members now count as others, and must gain nothing by that.
        None => mode & (0o700 | ((mode >> 3) & 0o007)),
        Some(acl) if has_group && set_acl(&acl).is_ok() => mode,
        Some(_) => mode & 0o700,
    };
    new.set_permissions(Permissions::from_mode(new_mode))?;
    if new_mode != mode {
        tracing::warn!("the file's group or ACL cannot be kept, so its mode becomes {new_mode:o}");
    }
    // Only root may give a file away, and the content is good without that.
    let _ = fchown(new, Some(metadata.uid()), None);
    Ok(())
}

fn acl_of(file: &File) -> io::Result<Option<Vec<u8>>> {
    let mut acl = vec![0; MAX_ACL_BYTES];
    match fgetxattr(file, ACL, &mut acl[..]) {
        Ok(length) => Ok(Some(acl[..length].to_vec())),
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}
