//! All routes, by path and by name.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Route, USUAL_MAX_ITEMS};

/// Paths of the public port that are Levee's own.
pub const RESERVED_PATHS: [&str; 4] = ["/openapi.json", "/docs", "/docs/swagger-ui.css", "/docs/swagger-ui-bundle.js"];

#[derive(Default)]
pub struct RouteTable {
    routes: Vec<Arc<Route>>,
    /// A reserved path maps to `None`, so that `/{slug}` does not swallow `/docs`.
    by_path: matchit::Router<Option<Arc<Route>>>,
}

impl RouteTable {
    pub fn new(routes: Vec<Arc<Route>>) -> Result<Self, matchit::InsertError> {
        let mut by_path = matchit::Router::new();
        for path in RESERVED_PATHS {
            by_path.insert(path, None)?;
        }
        for route in &routes {
            by_path.insert(route.path.shape(), Some(route.clone()))?;
        }
        Ok(Self { routes, by_path })
    }

    pub fn all(&self) -> &[Arc<Route>] {
        &self.routes
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Route>> {
        self.routes.iter().find(|route| route.name == name)
    }

    /// Whether a URL with this path may be longer than others.
    pub fn takes_long_lists_at(&self, path: &str) -> bool {
        self.at(path).is_some_and(|(route, _)| route.params.iter().any(|param| param.max_items > USUAL_MAX_ITEMS))
    }

    /// The route for a request's path, and the still-encoded text in its holes.
    #[inline]
    pub fn at<'a>(&self, path: &'a str) -> Option<(&Arc<Route>, SmallVec<[&'a str; 4]>)> {
        let found = self.by_path.at(path).ok()?;
        Some((found.value.as_ref()?, found.params.iter().map(|(_, text)| text).collect()))
    }
}
