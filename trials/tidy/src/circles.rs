//! Finds circles of imports between files, and between sibling modules taken with their descendants.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::{resolve::Import, scan::Scopes};

/// For each part, the parts that it imports, each with the first import that does so.
type Graph<'a> = BTreeMap<String, BTreeMap<String, &'a Import<'a>>>;

pub fn check(package: &str, scopes: &Scopes, imports: &[Import]) -> Vec<String> {
    let (mut files, mut siblings) = (Graph::new(), Graph::new());
    for import in imports.iter().filter(|import| !import.mention.is_reexport) {
        if let Some(target) = scopes.get(import.to).filter(|target| target.file != import.file) {
            files.entry(import.file.into()).or_default().entry(target.file.clone()).or_insert(import);
        }
        if let Some(depth) = import.from.iter().zip(import.to).position(|(from, to)| from != to) {
            let [from, to] = [import.from, import.to].map(|module| module[..=depth].join("::"));
            siblings.entry(from).or_default().entry(to).or_insert(import);
        }
    }
    let mut violations = Vec::new();
    // Two sibling files in a circle are also two modules in a circle. That is reported once.
    let mut reported = BTreeSet::new();
    for (parts, graph) in [("files", &files), ("modules", &siblings)] {
        for (size, ring) in circles(graph) {
            let steps = ring.windows(2).map(|pair| (graph[pair[0]][pair[1]], pair[0], pair[1]));
            let places: BTreeSet<_> = steps.clone().map(|(import, ..)| import.to_string()).collect();
            if reported.insert((size, places)) {
                let steps: Vec<_> =
                    steps.map(|(import, from, to)| format!("{import} ({from} -> {to})")).collect();
                violations.push(format!(
                    "{size} {parts} of `{package}` import each other. The shortest circle is:\n    {}\n  \
                     Break one step: move what is shared to a module that imports none of these, or pass it in.",
                    steps.join("\n    ")
                ));
            }
        }
    }
    violations
}

/// Returns the size and the shortest ring of each strongly connected component. A ring ends where it starts.
fn circles<'a>(graph: &'a Graph) -> Vec<(usize, Vec<&'a str>)> {
    let routes: BTreeMap<_, _> = graph.keys().map(|part| (part.as_str(), routes(graph, part))).collect();
    let reaches = |from: &str, to: &str| routes[from].contains_key(to);
    let components: BTreeSet<Vec<&str>> = routes
        .keys()
        .map(|part| {
            routes.keys().copied().filter(|other| reaches(part, other) && reaches(other, part)).collect()
        })
        .collect();
    let shortest =
        |parts: &[&str]| parts.iter().map(|&part| &routes[part][part]).min_by_key(|r| r.len()).cloned();
    components.iter().filter_map(|parts| Some((parts.len(), shortest(parts)?))).collect()
}

/// Returns a shortest route to each part that `start` reaches, which includes itself only if it is in a circle.
fn routes<'a>(graph: &'a Graph, start: &'a str) -> BTreeMap<&'a str, Vec<&'a str>> {
    let mut routes = BTreeMap::new();
    let mut queue = VecDeque::from([(start, vec![start])]);
    while let Some((part, route)) = queue.pop_front() {
        for next in graph.get(part).into_iter().flat_map(BTreeMap::keys) {
            routes.entry(next.as_str()).or_insert_with(|| {
                let longer = [&route[..], &[next.as_str()]].concat();
                queue.push_back((next, longer.clone()));
                longer
            });
        }
    }
    routes
}
