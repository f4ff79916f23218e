DROP TABLE comments, tickets, customers;
