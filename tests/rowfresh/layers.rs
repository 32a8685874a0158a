//! The shape of the source: the server's layers, and no circle of imports in any crate.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{Item, UseTree, visit::Visit};

/// A module's or an item's path from its crate's root.
type Name = Vec<String>;

/// What one file imports, by the name under which it does, and every path that it spells out.
#[derive(Default)]
struct File {
    imports: BTreeMap<String, Name>,
    paths: Vec<Name>,
}

impl File {
    fn import(&mut self, mut prefix: Name, tree: &UseTree) {
        let (last, known_as) = match tree {
            UseTree::Path(path) => return self.import([prefix, vec![path.ident.to_string()]].concat(), &path.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|tree| self.import(prefix.clone(), tree)),
            UseTree::Glob(_) => return self.paths.push(prefix),
            UseTree::Name(name) => (&name.ident, &name.ident),
            UseTree::Rename(rename) => (&rename.ident, &rename.rename),
        };
        prefix.extend((last != "self").then(|| last.to_string()));
        let known_as = if known_as == "self" { prefix[prefix.len() - 1].clone() } else { known_as.to_string() };
        self.imports.insert(known_as, prefix.clone());
        self.paths.push(prefix);
    }
}

impl Visit<'_> for File {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }

    /// In a module within a file, `super` is that file.
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        let mut inner = Self::default();
        syn::visit::visit_item_mod(&mut inner, module);
        self.paths.extend(inner.paths.into_iter().filter(|path| path[0] == "crate"));
    }
}

/// A crate's files, by their modules.
struct Crate(BTreeMap<Name, File>);

impl Crate {
    fn read(root: &Path) -> Self {
        let (mut files, mut waiting) = (BTreeMap::new(), vec![(Name::new(), root.join("lib.rs"))]);
        while let Some((name, path)) = waiting.pop() {
            let (syntax, mut file) = (syn::parse_file(&fs::read_to_string(&path).unwrap()).unwrap(), File::default());
            file.visit_file(&syntax);
            for child in children(&syntax) {
                let child = [name.clone(), vec![child]].concat();
                let place = root.join(child.join("/"));
                waiting.push((
                    child,
                    Some(place.with_extension("rs")).filter(|file| file.exists()).unwrap_or(place.join("mod.rs")),
                ));
            }
            files.insert(name, file);
        }
        Self(files)
    }

    /// The module that defines what a path names, through any re-exports. `None` if that is in another crate.
    fn resolve(&self, from: &Name, path: &[String]) -> Option<Name> {
        let mut module = from.clone();
        for (at, segment) in path.iter().enumerate() {
            let child = [module.clone(), vec![segment.clone()]].concat();
            match (segment.as_str(), self.0[&module].imports.get(segment)) {
                ("crate", _) => module.clear(),
                ("self", _) => {}
                ("super", _) => drop(module.pop()),
                _ if self.0.contains_key(&child) => module = child,
                (_, Some(import)) if import[0] != *segment => {
                    return self.resolve(&module, &[import, &path[at + 1..]].concat());
                }
                (_, Some(_)) => return None,
                (_, None) => return (at > 0).then_some(module),
            }
        }
        Some(module)
    }

    /// Each pair of sibling modules of which the first, or a module in it, uses the second or a module in that.
    fn uses(&self) -> BTreeSet<(Name, Name)> {
        let all = self
            .0
            .iter()
            .flat_map(|(from, file)| file.paths.iter().filter_map(move |path| Some((from, self.resolve(from, path)?))));
        let siblings = all.filter_map(|(from, to)| {
            let parting = from.iter().zip(&to).position(|(a, b)| a != b)?;
            Some((from[..=parting].to_vec(), to[..=parting].to_vec()))
        });
        siblings.collect()
    }
}

/// The modules that a file declares in files of their own, in its order.
fn children(syntax: &syn::File) -> Vec<String> {
    let modules = syntax.items.iter().filter_map(|item| if let Item::Mod(module) = item { Some(module) } else { None });
    modules.filter(|module| module.content.is_none()).map(|module| module.ident.to_string()).collect()
}

/// The uses that are part of a circle, or lie between two.
fn circles(mut uses: BTreeSet<(Name, Name)>) -> Vec<String> {
    loop {
        let before = uses.clone();
        uses.retain(|(from, to)| {
            before.iter().any(|(_, used)| used == from) && before.iter().any(|(user, _)| user == to)
        });
        if uses.len() == before.len() {
            return uses.iter().map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::"))).collect();
        }
    }
}

#[test]
fn no_module_of_the_server_uses_one_that_is_listed_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let order = children(&syn::parse_file(&fs::read_to_string(root.join("lib.rs")).unwrap()).unwrap());
    let (server, rank) = (Crate::read(&root), |name: &Name| order.iter().position(|listed| *listed == name[0]));
    assert!(server.uses().contains(&(vec!["request".into()], vec!["fill".into()])));
    let upward =
        Vec::from_iter(server.uses().into_iter().filter(|(from, to)| from.len() == 1 && rank(to) < rank(from)));
    assert_eq!(upward, []);
    assert!(
        server.0.values().flat_map(|file| &file.paths).all(|path| path[0] != "prober"),
        "the server's library uses the prober's"
    );
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let crates = [".", "mapping", "inputs", "invalidator", "prober", "fixtures/shop", "fixtures/testkit"];
    let found =
        Vec::from_iter(crates.iter().flat_map(|folder| circles(Crate::read(&root.join(folder).join("src")).uses())));
    assert_eq!(found, [""; 0]);
}

#[test]
fn a_circle_is_found_through_the_parents_re_exports() {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("lib.rs", "mod a; mod b; mod c; pub use self::{a::A, b::B};"),
        ("a.rs", "use super::B; pub struct A(B);"),
        ("b.rs", "pub struct B(Box<crate::A>);"),
        ("c.rs", "use crate::a::A;"),
    ];
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    assert_eq!(circles(Crate::read(folder.path()).uses()), ["a uses b", "b uses a"]);
}
