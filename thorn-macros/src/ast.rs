//! A model and its attribute, parsed.

use proc_macro2::{Span, TokenStream};
use syn::{Attribute, Expr, Ident, Lit, LitStr, Member, Path, Type, Visibility};

pub struct Model {
    pub ident: Ident,
    pub vis: Visibility,
    /// Its `#[allow(..)]` attributes, which also hold for the warnings about it.
    pub allowed: Vec<Attribute>,
    /// The module that `table!` made.
    pub table: Path,
    pub fields: Vec<Field>,
    pub events: Vec<Event>,
    pub getters: Vec<Getter>,
    pub related: Vec<Related>,
    pub many_to_many: Vec<ManyToMany>,
    pub links: Vec<Path>,
    pub capture: Option<Span>,
}

impl Model {
    pub fn field(&self, name: &Ident) -> Option<&Field> {
        self.fields.iter().find(|field| field.ident == *name)
    }
}

pub struct Field {
    pub ident: Ident,
    pub ty: Type,
    /// `None` if it is embedded or computed.
    pub column: Option<Ident>,
}

/// `first.a.b`.
#[derive(Clone)]
pub struct FieldPath {
    pub first: Ident,
    pub rest: Vec<Member>,
}

pub struct Event {
    pub argument: Ident,
    /// The start of the chain of calls. `None` if the argument could not be parsed.
    pub head: Option<Expr>,
    pub calls: Vec<Call>,
}

pub enum Call {
    Filter(Filter),
    Dispatch(FiresOn),
    Getter(Getter),
    /// A real method of `ModelEvent`, from its dot on.
    Method(TokenStream),
    /// `payload` or `try_payload`, with its function.
    Payload(Ident, TokenStream),
}

#[derive(Clone)]
pub struct FiresOn {
    pub action: Action,
    pub relation: Option<Ident>,
}

/// The variants of `thorn_diesel::Action` that an event can fire on, under the same names.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    Create,
    Update,
    Delete,
    M2mAdd,
    M2mRemove,
    M2mClear,
}

impl Action {
    pub fn needs_relation(self) -> bool {
        matches!(self, Self::M2mAdd | Self::M2mRemove | Self::M2mClear)
    }
}

impl Event {
    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.calls
            .iter()
            .filter_map(|call| if let Call::Filter(filter) = call { Some(filter) } else { None })
    }

    /// What it fires on, said or implied.
    pub fn actions(&self) -> Vec<FiresOn> {
        let plain = |action| FiresOn { action, relation: None };
        let named = [
            ("on_create", Action::Create),
            ("on_change", Action::Update),
            ("on_delete", Action::Delete),
        ];
        let mut actions: Vec<_> = named
            .into_iter()
            .filter(|(name, _)| self.argument == name)
            .map(|(_, action)| plain(action))
            .collect();
        actions.extend(self.calls.iter().filter_map(|call| {
            if let Call::Dispatch(fires_on) = call { Some(fires_on.clone()) } else { None }
        }));
        if actions.is_empty() && self.filters().next().is_some() {
            actions.push(plain(Action::Update));
        }
        actions
    }
}

pub enum Filter {
    Test(Box<Test>),
    Function(Box<Expr>),
    Not(Box<Filter>),
    All(Box<[Filter; 2]>),
    Any(Box<[Filter; 2]>),
}

impl Filter {
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Not(inner) => inner.leaves(),
            Self::All(both) | Self::Any(both) => both.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }
}

pub struct Test {
    pub path: FieldPath,
    /// As it was written.
    pub method: Ident,
    pub kind: TestKind,
}

pub enum TestKind {
    /// `changed()`.
    Changed,
    /// An operator without `now_`: the row passes it.
    Is(Operator, Expr),
    /// An operator with `now_`: the row passes it, and did not before.
    Became(Operator, Expr),
}

impl Test {
    pub fn compares_rows(&self) -> bool {
        !matches!(self.kind, TestKind::Is(..))
    }
}

#[derive(Clone, Copy)]
pub enum Operator {
    Eq,
    Ne,
    Gt,
    Gte,
    Lt,
    Lte,
    Is,
    IsNot,
    IsIn,
    NotIn,
    Contains,
    StartsWith,
    EndsWith,
}

impl Operator {
    pub const ALL: [Self; 13] = [
        Self::Eq,
        Self::Ne,
        Self::Gt,
        Self::Gte,
        Self::Lt,
        Self::Lte,
        Self::Is,
        Self::IsNot,
        Self::IsIn,
        Self::NotIn,
        Self::Contains,
        Self::StartsWith,
        Self::EndsWith,
    ];

    /// As users write it, without `now_`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Eq => "eq",
            Self::Ne => "ne",
            Self::Gt => "gt",
            Self::Gte => "gte",
            Self::Lt => "lt",
            Self::Lte => "lte",
            Self::Is => "is",
            Self::IsNot => "is_not",
            Self::IsIn => "is_in",
            Self::NotIn => "not_in",
            Self::Contains => "contains",
            Self::StartsWith => "startswith",
            Self::EndsWith => "endswith",
        }
    }

    pub fn is_negated(self) -> bool {
        matches!(self, Self::Ne | Self::IsNot | Self::NotIn)
    }
}

/// A part of an event that is read from the change.
pub enum Getter {
    /// With the name of a field of `Getters`.
    Value(&'static str, Source),
    Reverse(LitStr, Vec<(Option<Ident>, Source)>),
}

impl Getter {
    pub fn sources(&self) -> Vec<&Source> {
        match self {
            Self::Value(_, source) => vec![source],
            Self::Reverse(_, arguments) => arguments.iter().map(|(_, source)| source).collect(),
        }
    }
}

pub enum Source {
    Path(FieldPath),
    Literal(Lit),
    Function(Box<Expr>),
}

pub struct Related {
    pub name: Ident,
    pub row: Type,
    /// The foreign key of a single row. `None` for the rows that refer to the model.
    pub key: Option<FieldPath>,
}

pub struct ManyToMany {
    pub name: Ident,
    pub join: Path,
    pub own: Ident,
    pub other: Ident,
}
