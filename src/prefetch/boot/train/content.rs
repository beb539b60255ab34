//! Finds a relative's boot in a new image by content, and the image's landmarks in the same pass.
//!
//! A rebuilt image holds mostly the same files in other places. Before an import, the 4 KiB pages
//! that a relative reads as it boots are hashed; the import shows every page of the new image to
//! the [`Matcher`]; and the boot is then rewritten with the new addresses. A false match costs one
//! needless frame, since a pack only ever holds the new image's own data.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::cluster::{Cluster, clusters};
use super::landmarks::LandmarkFinder;
use super::{order, relatives};
use crate::catalog::{Catalog, Result};
use crate::format::object::Object;
use crate::format::plan::{Basis, Block, Plan};
use crate::format::record::{ImageRecord, Labels};
use crate::format::{Layout, Name, StreamId, checksum};
use crate::prefetch::boot::BootStore;
use crate::prefetch::boot::pack::{self, StoredImage};
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::record::csv::{Event, Trace};

const PAGE_BYTES: u64 = 4096;
/// How many relatives are tried. Each costs a download of its boot's frames.
const CANDIDATES: usize = 2;
/// A page that is in more places than this says nothing about where its file went.
const MAX_PLACES: usize = 8;
/// A relative is not used if less than this share of its boot's pages is found.
const MIN_FOUND: f64 = 0.25;

/// The number of a page on a disk.
type Page = u64;
/// For each hash, the pages that have it: one more than [`MAX_PLACES`] at most.
type Places = HashMap<u64, Vec<Page>>;
/// From pages of the old disk to pages of the new.
type Moves = BTreeMap<Page, Page>;

pub struct Matcher {
    relatives: Vec<Relative>,
    wanted: HashSet<u64>,
    found: Mutex<Places>,
    landmarks: LandmarkFinder,
}

struct Relative {
    name: Name,
    /// A typical boot of each kind.
    boots: Vec<Trace>,
    hashes: HashMap<Page, u64>,
}

impl Matcher {
    /// Loads the boots of the nearest relatives of an image with these labels.
    pub async fn prepare(catalog: &Catalog, labels: &Labels) -> Result<Self> {
        let images = catalog.names().images().await?;
        let enough = |found: &[_]| found.len() >= CANDIDATES;
        let related =
            relatives::with_boots(catalog, labels, images, |boot| boot.unstalled(), enough).await?;
        let mut relatives = Vec::new();
        for (image, traces) in related.into_iter().take(CANDIDATES) {
            relatives.push(Relative::load(catalog, image, traces).await?);
        }
        Ok(Self::new(relatives))
    }

    /// For a volume that is being committed. It finds only landmarks, since the plan is inherited.
    pub fn for_commit(volume: &Layout, parent: Option<StreamId>) -> Self {
        let matcher = Self::new(Vec::new());
        if let Some(parent) = parent {
            matcher.landmarks.note_changes(volume, parent);
        }
        matcher
    }

    fn new(relatives: Vec<Relative>) -> Self {
        let hashes = relatives.iter().flat_map(|other| other.hashes.values());
        let wanted = hashes.copied().collect();
        Self {
            relatives,
            wanted,
            found: Mutex::default(),
            landmarks: LandmarkFinder::default(),
        }
    }

    /// Looks at one block of the new image. Any thread may, in any order.
    pub fn inspect(&self, offset: u64, data: &[u8]) {
        self.landmarks.inspect(offset, data);
        if self.wanted.is_empty() {
            return;
        }
        for (page, hash) in hashes(offset, data).filter(|(_, hash)| self.wanted.contains(hash)) {
            let mut found = self.found.lock();
            let places = found.entry(hash).or_default();
            if places.len() <= MAX_PLACES {
                places.push(page);
            }
        }
    }

    /// The closest relative and its boots as the new image would make them, if any is close enough.
    fn predict(&self) -> Option<(Name, Vec<Trace>)> {
        let found = self.found.lock();
        let share = |relative: &Relative| {
            let matched = relative.hashes.values().filter(|&h| found.contains_key(h));
            matched.count() as f64 / relative.hashes.len().max(1) as f64
        };
        // Of equals, `max_by` takes the last, which is here the nearest relative.
        let farthest_first = self.relatives.iter().rev();
        let best = farthest_first.max_by(|a, b| share(a).total_cmp(&share(b)));
        let best = best.filter(|best| share(best) >= MIN_FOUND)?;
        let boots = best.boots.iter().map(|boot| best.translate(boot, &found));
        Some((best.name.clone(), boots.collect()))
    }

    /// Stores the image's landmarks, and a provisional plan and pack if a relative was found in it.
    pub async fn publish(&self, catalog: &Catalog, image: &ImageRecord) -> Result<Option<Plan>> {
        if let Some(landmarks) = self.landmarks.found() {
            let store = BootStore::of(catalog, image.id);
            store.set_landmarks(&landmarks).await?;
            super::require_alive(catalog, image).await?;
        }
        let Some((relative, traces)) = self.predict() else {
            return Ok(None);
        };
        let stored = StoredImage::open(catalog, image).await?;
        let mut boots: Vec<Boot> = traces.iter().map(|trace| stored.boot(trace)).collect();
        boots.retain(|boot| !boot.order.is_empty());
        let blocks = boots.iter().flat_map(|boot| boot.order.clone()).collect();
        let basis = (Basis::Matched(relative), None);
        super::publish(catalog, image, stored, basis, blocks, move |stored| {
            let size = |block| stored.size(block);
            let group = |boot| order::first_time(&Cluster::unfiltered(&[boot]), &size);
            boots.iter().map(group).collect()
        })
        .await
    }
}

impl Relative {
    async fn load(catalog: &Catalog, image: ImageRecord, traces: Vec<Trace>) -> Result<Self> {
        let digests: Vec<Boot> = traces.iter().map(Boot::of).collect();
        let stored = StoredImage::open(catalog, &image).await?;
        let (mut boots, mut frames, mut all) = (Vec::new(), Vec::new(), HashMap::new());
        for Cluster { centroid, .. } in clusters(&digests) {
            let at = digests.iter().position(|boot| std::ptr::eq(boot, centroid));
            boots.extend(at.map(|at| traces[at].clone()));
            let frame = |&block: &Block| Some((stored.frame(block)?, block.bytes().start));
            frames.extend(centroid.order.iter().filter_map(frame));
        }
        let get = |object: Arc<Object>, at: Vec<u32>| async move {
            catalog.objects().frames(&object, &at).await
        };
        pack::download(frames, get, |offset, data| {
            all.extend(hashes(offset, &data))
        })
        .await?;
        let read = boots.iter().flat_map(Trace::reads).flat_map(pages);
        let hashes = read.filter_map(|page| all.remove_entry(&page)).collect();
        Ok(Self {
            name: image.name,
            boots,
            hashes,
        })
    }

    /// Where each page of the boot that was found has moved to.
    fn moves(&self, boot: &Trace, found: &Places) -> Moves {
        let mut moves = Moves::new();
        // Of several places, a page takes the one that keeps it with the page read before it.
        let (mut from, mut to): (Page, Page) = (0, 0);
        for page in boot.reads().flat_map(pages) {
            let places = self.hashes.get(&page).and_then(|hash| found.get(hash));
            let places = places.filter(|places| places.len() <= MAX_PLACES);
            let places = places.into_iter().flatten();
            let expected = (to + page).saturating_sub(from);
            if let Some(&place) = places.min_by_key(|&&place| (place.abs_diff(expected), place)) {
                (from, to) = (page, *moves.entry(page).or_insert(place));
            }
        }
        moves
    }

    /// The boot as the new image would make it.
    fn translate(&self, boot: &Trace, found: &Places) -> Trace {
        let moves = self.moves(boot, found);
        let mut events: Vec<Event> = Vec::new();
        let mut done = HashSet::new();
        for read in boot.reads() {
            let new =
                pages(read).filter(|page| self.hashes.contains_key(page) && done.insert(*page));
            for place in new.filter_map(|page| follow(&moves, page)) {
                let (offset, length) = (place * PAGE_BYTES, PAGE_BYTES as u32);
                match events.last_mut() {
                    Some(last) if last.time_us == read.time_us && last.bytes().end == offset => {
                        last.length += length;
                    }
                    _ => events.push(Event {
                        offset,
                        length,
                        ..*read
                    }),
                }
            }
        }
        Trace { events }
    }
}

/// A page's new place. One whose content changed, as directories, inode tables and the initrd do,
/// is taken to have moved as far as its nearest neighbour on the disk that did not.
fn follow(moves: &Moves, page: Page) -> Option<Page> {
    let neighbours = [moves.range(..page).next_back(), moves.range(page..).next()];
    let neighbours = neighbours.into_iter().flatten();
    let (from, to) = neighbours.min_by_key(|(from, _)| from.abs_diff(page))?;
    (to + page).checked_sub(*from)
}

fn pages(read: &Event) -> Range<Page> {
    read.offset / PAGE_BYTES..read.bytes().end.div_ceil(PAGE_BYTES)
}

/// The hash of each whole page that is not all zeros.
fn hashes(offset: u64, data: &[u8]) -> impl Iterator<Item = (Page, u64)> {
    let pages = (offset / PAGE_BYTES..).zip(data.chunks_exact(PAGE_BYTES as usize));
    let has_data = |(_, bytes): &(Page, &[u8])| *bytes != [0; PAGE_BYTES as usize];
    pages
        .filter(has_data)
        .map(|(page, bytes)| (page, checksum(&[bytes])))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::boot::record::csv::parse_csv;

    /// A disk whose pages are each filled with one of these bytes.
    fn disk(fills: &[u8]) -> Vec<u8> {
        fills
            .iter()
            .flat_map(|&fill| [fill; PAGE_BYTES as usize])
            .collect()
    }

    /// Where a boot that reads all of `old` is predicted to read `new`.
    fn predicted(old: &[u8], new: &[u8]) -> Option<Vec<Page>> {
        let length = old.len() as u32 * PAGE_BYTES as u32;
        let boot = parse_csv(format!("0,R,0,{length}").as_bytes()).unwrap();
        let matcher = Matcher::new(vec![Relative {
            name: "old".parse().unwrap(),
            boots: vec![boot],
            hashes: hashes(0, &disk(old)).collect(),
        }]);
        matcher.inspect(0, &disk(new));
        Some(matcher.predict()?.1[0].reads().flat_map(pages).collect())
    }

    #[test]
    fn a_moved_file_is_followed_and_a_repeated_page_stays_with_its_neighbours() {
        assert_eq!(
            predicted(&[1, 2, 0, 3], &[2, 3, 9, 9, 1, 2]),
            Some(vec![4, 5, 1])
        );
    }

    #[test]
    fn a_page_that_changed_is_looked_for_beside_its_neighbour() {
        assert_eq!(predicted(&[1, 2, 3], &[9, 9, 1, 7, 3]), Some(vec![2, 3, 4]));
    }

    #[test]
    fn an_image_with_little_in_common_is_no_relative() {
        assert_eq!(predicted(&[1, 2, 3, 4, 5], &[1, 9, 9]), None);
    }
}
