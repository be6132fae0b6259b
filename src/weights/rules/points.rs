//! Nearest neighbours and distance bands, with a k-d tree.
//!
//! Units at one place share a node of the tree, so any number of duplicates costs nothing extra. Longitude and
//! latitude become points on a sphere, where the straight line through it grows with the great circle.

use std::f64::consts::FRAC_PI_2;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};

use kiddo::{ImmutableKdTree, SquaredEuclidean};
use rayon::prelude::*;

use super::{Made, Rule, check_links};
use crate::error::{Result, counted, fail};
use crate::ids::Ids;
use crate::shapes::Place;
use crate::threads;
use crate::weights::Links;
use crate::weights::decay::Decay;
use crate::weights::matrix::Rows;
use crate::weights::pairs::{Kernel, Pairs};

/// The mean radius of the Earth, in km.
pub(super) const RADIUS: f64 = 6371.0088;
/// Squared distances this close, relatively, are equal: coordinates on a lattice carry rounding errors.
const TIE: f64 = 1e-7;
const CHUNK: usize = 1024;
const CHECK_EVERY: usize = 100_000;
/// Up to so many units every W is stored.
const ALWAYS_STORED: usize = 256;
/// Above that, a W is left unstored if it links this share of all pairs,
const DENSE_SHARE: f64 = 0.1;
/// or if it has so many neighbours for each unit that computing them again is as fast as reading them.
const MANY_NEIGHBOURS: f64 = 150.0;

/// A longitude and a latitude as a point in space.
pub(super) fn on_sphere(&[lon, lat]: &Place) -> [f64; 3] {
    let (sin_lon, cos_lon) = lon.rem_euclid(360.0).to_radians().sin_cos();
    let (sin_lat, cos_lat) = lat.to_radians().sin_cos();
    let from_axis = if lat.abs() == 90.0 { 0.0 } else { cos_lat };
    [from_axis * cos_lon, from_axis * sin_lon, sin_lat].map(|value| RADIUS * value + 0.0)
}

pub(super) fn build(ids: &Ids, places: &[Place], rule: Rule, name: &str, lonlat: bool) -> Result<Made> {
    if !lonlat {
        return Sites::new(ids, places, places.to_vec()).links(rule, name, None);
    }
    let wrapped: Vec<Place> =
        places.iter().map(|&[lon, lat]| [if lat.abs() == 90.0 { 0.0 } else { lon.rem_euclid(360.0) }, lat]).collect();
    Sites::new(ids, &wrapped, places.par_iter().map(on_sphere).collect()).links(rule, name, Some(RADIUS))
}

/// The squared distances from a site to all that are within a squared distance, each with its site.
type Within<'a> = &'a (dyn Fn(usize, f64) -> Vec<(usize, f64)> + Sync);
/// The same for a number of nearest sites, itself included, nearest first.
type Nearest<'a> = &'a (dyn Fn(usize, usize) -> Vec<(usize, f64)> + Sync);

/// The distinct places, along a curve that keeps neighbours together.
struct Sites<'a, const AXES: usize> {
    ids: &'a Ids,
    points: Vec<[f64; AXES]>,
    /// The units, site after site, and by id within a site.
    units: Vec<u32>,
    starts: Vec<u32>,
}

/// Interleaves the bits of two numbers.
fn z_order(cell: [u32; 2]) -> u64 {
    let steps = [
        (16, 0x0000_ffff_0000_ffff),
        (8, 0x00ff_00ff_00ff_00ff),
        (4, 0x0f0f_0f0f_0f0f_0f0f),
        (2, 0x3333_3333_3333_3333),
        (1, 0x5555_5555_5555_5555),
    ];
    let [x, y] =
        cell.map(|value| steps.iter().fold(u64::from(value), |bits, (shift, mask)| (bits | bits << shift) & mask));
    x << 1 | y
}

impl<'a, const AXES: usize> Sites<'a, AXES> {
    fn new(ids: &'a Ids, places: &[Place], points: Vec<[f64; AXES]>) -> Self {
        let [low, high] = [f64::min, f64::max]
            .map(|pick| places.iter().fold(places[0], |end, place| [pick(end[0], place[0]), pick(end[1], place[1])]));
        let scale = f64::from(u32::MAX) / (high[0] - low[0]).max(high[1] - low[1]);
        let code = |place: &Place| z_order([0, 1].map(|axis| ((place[axis] - low[axis]) * scale) as u32));
        let mut order: Vec<(u64, u32)> = places.par_iter().map(code).zip(0..places.len() as u32).collect();
        let exactly = |unit: u32| (points[unit as usize].map(f64::to_bits), ids.get(unit as usize));
        order.par_sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| exactly(a.1).cmp(&exactly(b.1))));
        let units: Vec<u32> = order.into_iter().map(|entry| entry.1).collect();
        let mut points: Vec<[f64; AXES]> = units.par_iter().map(|&unit| points[unit as usize]).collect();
        let starts = (0..=units.len())
            .filter(|&at| at == 0 || at == units.len() || points[at] != points[at - 1])
            .map(|at| at as u32)
            .collect();
        points.dedup();
        Self { ids, points, units, starts }
    }

    fn members(&self, site: usize) -> &[u32] {
        &self.units[self.starts[site] as usize..self.starts[site + 1] as usize]
    }

    /// `radius` is that of the sphere on which the sites lie, if they do.
    fn links(&self, rule: Rule, name: &str, radius: Option<f64>) -> Result<Made> {
        let Ok(tree) = ImmutableKdTree::<f64, AXES>::new_from_slice_parallel(&self.points) else {
            fail!(Input, "the coordinates cannot be indexed")
        };
        let within = |site: usize, squared: f64| {
            let found = tree.query(&self.points[site]).within::<SquaredEuclidean<f64>>(squared).execute();
            found.into_iter().map(|near| (near.item as usize, near.distance)).collect()
        };
        let nearest = |site: usize, count: usize| {
            let wanted = NonZero::new(count.min(self.points.len())).unwrap_or(NonZero::<usize>::MIN);
            let found = tree.query(&self.points[site]).nearest_n::<SquaredEuclidean<f64>>(wanted).execute();
            found.into_iter().map(|near| (near.item as usize, near.distance)).collect()
        };
        let mut made = match rule {
            Rule::Nearest(count) => self.nearest_neighbours(name, count, &within, &nearest)?,
            Rule::Band { distance, decay } => {
                let distance = distance.min(decay.vanishing_distance());
                let chord = |radius: f64| 2.0 * radius * (0.5 * distance / radius).min(FRAC_PI_2).sin();
                let reach = radius.map_or(distance, chord).min(1e150).powi(2) * (1.0 + 1e-12);
                let mut kernel = Kernel { decay, radius, reach, closest: 0.0 };
                if matches!(decay, Decay::Inverse { .. }) && self.points.len() < self.units.len() {
                    let apart = (0..self.points.len()).filter_map(|site| Some(nearest(site, 2).get(1)?.1));
                    kernel.closest = apart.filter(|&square| square <= reach).reduce(f64::min).unwrap_or(1.0);
                }
                Made { links: self.band(name, kernel, &within)?, notes: Vec::new() }
            }
            _ => fail!(Usage, "{name} is no rule on points"),
        };
        if self.points.len() < self.units.len() {
            let sharing = (0..self.points.len()).map(|site| self.members(site).len()).filter(|&count| count > 1).sum();
            let inverse = matches!(rule, Rule::Band { decay: Decay::Inverse { .. }, .. });
            let weight = if inverse { ", with the weight of the closest pair that is apart" } else { "" };
            let sharing = counted(sharing, "unit");
            made.notes.insert(
                0,
                format!("{sharing} share their place with another; they are neighbours at distance 0{weight}"),
            );
        }
        Ok(made)
    }

    fn nearest_neighbours(&self, name: &str, count: usize, within: Within<'_>, nearest: Nearest<'_>) -> Result<Made> {
        let size = self.units.len();
        if count >= size {
            fail!(Input, "{name} needs more than {count} units, and the data have {size}");
        }
        check_links(name, size as f64 * count as f64)?;
        let ties = AtomicUsize::new(0);
        let rows = self.gather(name, |site, links| {
            let tied = self.nearest(site, count, nearest(site, count + 2), |squared| within(site, squared), links);
            ties.fetch_add(tied, Ordering::Relaxed);
        })?;
        let tied = ties.into_inner();
        let note = (tied > 0).then(|| {
            format!(
                "{} had a tie for the last neighbour; the smaller id wins, or the earlier row without --id",
                counted(tied, "unit")
            )
        });
        Ok(Made { links: rows.finish().into(), notes: Vec::from_iter(note) })
    }

    /// All pairs within the kernel's reach, which are stored unless they are many.
    fn band(&self, name: &str, kernel: Kernel, within: Within<'_>) -> Result<Links> {
        let size = self.units.len();
        let site_of = |at: usize| self.starts.partition_point(|&start| start as usize <= at) - 1;
        let sample = Vec::from_iter((0..size).step_by(size.div_ceil(32)).map(site_of));
        let count_within = |site: usize, squared: f64| -> usize {
            // Without a cut-off there is no need to ask the tree, which would sort all units by their distance.
            if kernel.reach > 1e200 || kernel.radius.is_some_and(|radius| kernel.reach >= 4.0 * radius * radius) {
                return size;
            }
            within(site, squared).iter().map(|&(other, _)| self.members(other).len()).sum()
        };
        let mean_within = |squared: f64| {
            sample.iter().map(|&site| count_within(site, squared)).sum::<usize>() as f64 / sample.len() as f64
        };
        let neighbours = mean_within(kernel.reach);
        let are_many = size > ALWAYS_STORED && neighbours >= MANY_NEIGHBOURS.min(DENSE_SHARE * size as f64);
        // On a lattice with rounded coordinates, a whole ring of pairs can lie so little beyond the cut-off that single
        // precision would link them. A stored W leaves no such doubt.
        if are_many && mean_within(kernel.reach * (1.0 + 4e-6)) - neighbours < 0.2 + 1e-5 * neighbours {
            let mut points = vec![[0.0; 3]; size];
            for (site, point) in self.points.iter().enumerate() {
                self.members(site).iter().for_each(|&unit| points[unit as usize][..AXES].copy_from_slice(point));
            }
            return Ok(Links::Pairs(Pairs::new(&points, kernel)));
        }
        check_links(name, neighbours * size as f64)?;
        let rows = self.gather(name, |site, links| {
            let mut near = within(site, kernel.reach);
            near.iter_mut().for_each(|(_, square)| *square = kernel.weight(*square));
            for &unit in self.members(site) {
                let members = |&(other, weight): &(usize, f64)| self.members(other).iter().map(move |&to| (to, weight));
                links.add(near.iter().flat_map(members).filter(|link| link.0 != unit));
            }
        })?;
        if !rows.values.iter().all(|weight| weight.is_normal()) {
            fail!(Input, "the weights of {name} are too large or too small to compute with; rescale the coordinates");
        }
        Ok(rows.finish().into())
    }

    /// Adds the links of the units at one site, given its `count + 2` nearest sites. Returns how many had a tie.
    fn nearest(
        &self,
        site: usize,
        count: usize,
        mut near: Vec<(usize, f64)>,
        within: impl Fn(f64) -> Vec<(usize, f64)>,
        links: &mut Lists,
    ) -> usize {
        let mut reached = 0;
        let enough = |&&(other, _): &&(usize, f64)| {
            reached += self.members(other).len();
            reached > count
        };
        let last = near.iter().find(enough).map_or(0.0, |near| near.1);
        let closer = last * (1.0 - TIE);
        let farther = last * (1.0 + TIE);
        if near.last().is_some_and(|near| near.1 <= farther) && last > 0.0 {
            near = within(farther * (1.0 + 1e-12));
        }
        let members = |near: &(usize, f64)| self.members(near.0).iter().copied().take(count + 2);
        let mut chosen: Vec<u32> = near.iter().filter(|near| near.1 < closer).flat_map(members).collect();
        let sure = chosen.len();
        chosen.extend(near.iter().filter(|near| (closer..=farther).contains(&near.1)).flat_map(members));
        chosen[sure..].sort_by_key(|&unit| self.ids.get(unit as usize));
        for &unit in self.members(site) {
            links.add(chosen.iter().filter(|&&other| other != unit).take(count).map(|&other| (other, 1.0)));
        }
        if chosen.len() > count + 1 { self.members(site).len() } else { 0 }
    }

    /// Runs `of_site`, which adds one list for each unit there, in parallel along the curve.
    fn gather(&self, name: &str, of_site: impl Fn(usize, &mut Lists) + Sync) -> Result<Rows> {
        let total = AtomicUsize::new(0);
        let of_chunk = |chunk: usize| {
            let mut lists = Lists::default();
            let mut checked = 0;
            for site in chunk * CHUNK..self.points.len().min((chunk + 1) * CHUNK) {
                of_site(site, &mut lists);
                // Asking how much memory is left takes as long as finding thousands of links.
                if lists.links.len() > checked + CHECK_EVERY {
                    checked = lists.links.len();
                    check_links(name, (total.load(Ordering::Relaxed) + checked) as f64)?;
                }
            }
            total.fetch_add(lists.links.len(), Ordering::Relaxed);
            Ok(lists)
        };
        let chunks = threads::try_map(0..self.points.len().div_ceil(CHUNK), of_chunk)?;
        let mut of_unit: Vec<&[(u32, f64)]> = vec![&[]; self.units.len()];
        let lists = chunks.iter().flat_map(|chunk| {
            [&0].into_iter().chain(&chunk.ends).zip(&chunk.ends).map(|(&start, &end)| &chunk.links[start..end])
        });
        self.units.iter().zip(lists).for_each(|(&unit, list)| of_unit[unit as usize] = list);
        Ok(Rows::from_lists(&of_unit))
    }
}

#[derive(Default)]
struct Lists {
    links: Vec<(u32, f64)>,
    ends: Vec<usize>,
}

impl Lists {
    fn add(&mut self, links: impl Iterator<Item = (u32, f64)>) {
        self.links.extend(links);
        self.ends.push(self.links.len());
    }
}
